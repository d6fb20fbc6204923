"""The function with which each kind of object registers its display."""

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

MOST_COLUMNS = 8


@singledispatch
def blocks(subject: Any) -> Iterator[str]:
    """The paragraphs of an object's display, in Markdown. Empty ones are left out."""
    yield ""
