"""What all commands share: results on standard output, all else on standard error, and no traceback."""

import contextlib
import ctypes
import json
import math
import os
import sys
from collections.abc import Iterator
from typing import Any

import click

from symabs.errors import SymabsError

DEBUG = "SYMABS_TRACEBACK"


class ModelCommand(click.Command):
    """A command that takes a model, and points to `--set` where a setting is given as an option or an argument."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        assigns = any("=" in argument for argument in args)
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            if isinstance(error, click.NoSuchOption) or (type(error) is click.UsageError and assigns):
                hint = "Each setting of the model needs its own --set NAME=VALUE."
                raise click.UsageError(f"{error.format_message()}\n  {hint}", ctx) from None
            raise


def say(message: str) -> None:
    """Tell of progress."""
    click.echo(message, err=True)


def print_json(result: Any) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    click.echo(json.dumps(_strict(result), indent=2, allow_nan=False))


@contextlib.contextmanager
def working() -> Iterator[None]:
    """The body of a command. What it prints goes to standard error, and an error ends it with one message."""
    try:
        with _output_diverted():
            yield
    except KeyboardInterrupt:
        say("Interrupted.")
        raise SystemExit(130) from None
    except Exception as error:
        if os.environ.get(DEBUG):
            raise
        if isinstance(error, SymabsError):
            say("\n  ".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
            raise SystemExit(error.exit_status) from None
        say(f"Error: symabs failed with {type(error).__name__}: {error}\n  Set {DEBUG}=1 to see where.")
        raise SystemExit(1) from None


@contextlib.contextmanager
def _output_diverted() -> Iterator[None]:
    """Divert the file descriptor too, since solvers print from C."""
    stream = sys.stdout
    stream.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stream.flush()
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
