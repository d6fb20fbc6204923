"""Writing files so that an earlier one is replaced whole or not at all."""

import contextlib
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


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` as UTF-8, making the folder if need be."""
    with replacing([path]) as (draft,):
        draft.write_text(text, encoding="utf-8", newline="")
