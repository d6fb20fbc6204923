"""A table with named columns, whose errors name the file, the row and the column."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass

from symabs._values import Floats, frozen, suggest
from symabs.errors import InputError
from symabs.reading.text import Row, read_delimited


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The rows under a header. A column's name matches whatever its letter case, and a space matches "_"."""

    source: str
    columns: tuple[str, ...]
    _rows: tuple[Row, ...]
    _decimal_comma: bool

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return _key(column) in map(_key, self.columns)

    def __repr__(self) -> str:
        return f"Table({self.source}: {len(self)} rows of {', '.join(self.columns)})"

    def names(self, column: str, *, unique: bool = False, among: Collection[str] | None = None) -> tuple[str, ...]:
        """A column as text. `unique` refuses a repeated name, and `among` one that is not in that collection."""
        known = None if among is None else dict.fromkeys(among)
        cells = self._cells(column)
        first: dict[str, int] = {}
        for row, name in cells:
            if first.setdefault(name, row) != row and unique:
                raise self._error(row, column, f"{name!r} is in row {first[name]} already.")
            if known is not None and name not in known:
                raise self._error(row, column, f"{name!r} is unknown. {suggest(name, known)}")
        return tuple(name for _, name in cells)

    def numbers(self, column: str, *, at_least: float = -math.inf, above: float = -math.inf) -> Floats:
        """A column as finite numbers within the given limits."""
        values = []
        for row, cell in self._cells(column):
            try:
                value = float(cell.replace(",", ".") if self._decimal_comma else cell)
            except ValueError:
                value = math.nan
            if not math.isfinite(value) or "_" in cell:
                raise self._error(row, column, f"{cell!r:.60} is not a finite number.")
            if value < at_least or value <= above:
                limit = f"at least {at_least:g}" if value < at_least else f"above {above:g}"
                raise self._error(row, column, f"{cell} must be {limit}.")
            values.append(value)
        return frozen(values)

    def _cells(self, column: str) -> list[tuple[int, str]]:
        found = [index for index, name in enumerate(self.columns) if _key(name) == _key(column)]
        if not found:
            raise InputError(f"{self.source} has no column {column!r}. {suggest(column, self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named {column!r}.")
        index = found[0]
        for row, cells in self._rows:
            if index >= len(cells) or not cells[index]:
                raise self._error(row, column, "the cell is empty.")
        return [(row, cells[index]) for row, cells in self._rows]

    def _error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.source}, row {row}, column {column!r}: {problem}")


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read a file of cells separated by commas, semicolons or tabs, whose first row names the columns.

    Empty rows are skipped. Where semicolons separate the cells, a comma in a number is its decimal mark.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table needs the path of a file, not {path!r:.60}.")
    rows, delimiter = read_delimited(path)
    if not rows:
        raise InputError(f"{path} is empty.")
    (_, header), *body = rows
    for row, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"{path}, row {row}: there are {len(cells)} cells, but {len(header)} columns.")
    return Table(os.fspath(path), header, tuple(body), delimiter == ";")


def _key(name: str) -> str:
    return "_".join(name.casefold().split())
