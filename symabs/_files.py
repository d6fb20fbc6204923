"""Writing files so that an earlier one is replaced whole or not at all, and helping to find a missing one."""

import contextlib
import difflib
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from symabs.errors import InputError


@contextlib.contextmanager
def replacing(paths: Sequence[str | os.PathLike[str]]) -> Iterator[list[Path]]:
    """Yield a draft path for each of `paths`. The drafts take their places once the block has ended without error."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    drafts = [target.parent / f".{uuid.uuid4().hex}{target.suffix}" for target in targets]
    try:
        for target in targets:
            if target.exists() and not target.is_file():
                raise InputError(f"Can't write {target}: it is a folder or a device.")
            target.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for draft, target in zip(drafts, targets, strict=True):
            os.replace(draft, target)
    except OSError as error:
        where = targets[0] if len(targets) == 1 else f"into {targets[0].parent}"
        raise InputError(f"Can't write {where}: {error.strerror or error}.") from None
    finally:
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()


def whereabouts(path: str) -> str:
    """What to add to the message that a file is missing: a like name beside it, or where it was looked for."""
    folder, name = os.path.split(path)
    with contextlib.suppress(OSError, ValueError), os.scandir(folder or ".") as entries:
        names = [entry.name for entry in itertools.islice(entries, 5000) if entry.is_file()]
        alike = [other for other in names if name.casefold() in (other.casefold(), Path(other).stem.casefold())]
        if close := sorted(alike) or difflib.get_close_matches(name, names, n=1, cutoff=0.8):
            return f" Did you mean {os.path.join(folder, close[0])!r}?"
    with contextlib.suppress(OSError):
        return "" if os.path.isabs(path) else f" The path starts from the current folder, {os.getcwd()}."
    return ""


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` as UTF-8, making the folder if need be."""
    with replacing([path]) as (draft,):
        draft.write_text(text, encoding="utf-8", newline="")
