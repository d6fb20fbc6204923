"""`--set NAME=VALUE`, turned into the arguments of a model's `build`."""

import inspect
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from symabs._values import suggest
from symabs.errors import InputError

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value


# In the order in which a setting of several types, or of none, tries them.
_TYPES: dict[str, tuple[Callable[[str], Any], str]] = {
    "None": (lambda text: {"none": None}[text.lower()], "none"),
    "int": (int, "a whole number"),
    "float": (_finite, "a finite number"),
    "bool": (lambda text: _TRUTHS[text.lower()], "true or false"),
    "str": (str, "text"),
    "Path": (lambda text: Path(text).expanduser(), "a path"),
}


def read_settings(build: Callable[..., Any], assignments: Sequence[str]) -> dict[str, Any]:
    """The keyword arguments for `build`. A value takes its parameter's annotated type, or else that of its default."""
    parameters = inspect.signature(build).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    settings: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().replace("-", "_")
        if not (equals and name and text):
            raise InputError(f"--set needs NAME=VALUE, not {assignment!r}.")
        if name not in named:
            raise InputError(f"The model has no setting {name!r}. {suggest(name, named)}")
        if name in settings:
            raise InputError(f"--set gives {name} twice.")
        settings[name] = _value(named[name], text)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in settings:
            raise InputError(f"The model's setting {name} has no default. Give it with --set {name}=VALUE.")
    return settings


def _value(parameter: inspect.Parameter, text: str) -> Any:
    types = _types(parameter)
    for name in types:
        try:
            return _TYPES[name][0](text)
        except (ValueError, KeyError):
            continue
    wanted = " or ".join(_TYPES[name][1] for name in reversed(types))
    raise InputError(f"The setting {parameter.name} must be {wanted}, not {text!r}.")


def _types(parameter: inspect.Parameter) -> list[str]:
    default = parameter.default
    written = re.findall(r"\w+", str(parameter.annotation).replace("Optional", "None"))
    if not {"list", "tuple", "dict", "Sequence", "Mapping"} & set(written):
        if (types := [name for name in _TYPES if name in written]) not in ([], ["None"]):
            return types
        if default is None or default is parameter.empty:
            return list(_TYPES)
        # `gain=2` does not mean that the gain is whole.
        for kind, types in ((bool, ["bool"]), (int, ["int", "float"]), (float, ["float"]), (str, ["str"])):
            if isinstance(default, kind):
                return types
        if isinstance(default, Path):
            return ["Path"]
    raise InputError(f"--set can't give {parameter.name}: a setting is a number, a truth value, text or a path.")
