"""A progress bar on standard error, for work that turns out to be long."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from symabs.errors import InputError

_PATIENCE = 2.0


def _has_widgets() -> bool:
    return "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None


def progress_console() -> Any:
    """Where every bar is drawn. In a notebook Rich draws with ipywidgets, and would warn if that is missing."""
    from rich.console import Console

    return Console(stderr=True, force_jupyter=None if _has_widgets() else False)


@contextlib.contextmanager
def progress_bar(what: str, total: float, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. With `wanted` None, a terminal or notebook gets a bar after 2 s."""
    if not isinstance(wanted, bool | None):
        raise InputError(f"progress must be True, False or None, not {wanted!r:.60}.")
    watched = _has_widgets() or bool(sys.stderr and sys.stderr.isatty())
    due = time.monotonic() + (0 if wanted else _PATIENCE if wanted is None and watched else float("inf"))
    bar: Any = None

    def show(done: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() >= due:
            from rich.progress import Progress

            options = {"transient": not wanted, "redirect_stdout": False, "redirect_stderr": False}
            bar = Progress(console=progress_console(), **options)  # type: ignore[arg-type]
            bar.add_task(what, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield show
    finally:
        if bar is not None:
            bar.stop()
