"""The text of a file, and the cells of delimited text."""

import codecs
import csv
import io
import os
from pathlib import Path

from symabs.errors import InputError

MOST_BYTES = 500_000_000
Row = tuple[int, tuple[str, ...]]
"""A row's number in its file, and its cells."""


def read_text(path: str | os.PathLike[str]) -> str:
    """The contents of a file in UTF-8, in UTF-16 with a byte-order mark, or else in Windows code page 1252."""
    try:
        if Path(path).stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is larger than the limit of {MOST_BYTES // 10**6} MB.")
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror or error}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text file. Save it as CSV in UTF-8.")


def read_delimited(path: str | os.PathLike[str]) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter: whichever splits the first row into the most cells."""
    text = read_text(path)
    delimiter = max("\t;,", key=lambda mark: _width(text, mark))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(number, tuple(cell.strip() for cell in cells)) for number, cells in enumerate(reader, 1)]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotation marks.") from None
    return [row for row in rows if any(row[1])], delimiter


def _width(text: str, delimiter: str) -> int:
    rows = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter)
    return next((len(cells) for cells in rows if "".join(cells).strip()), 0)
