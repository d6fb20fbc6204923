"""Signal temporal logic: formulas, their parser and the monitor."""

from symabs.logic.formulas import Formula, Term, Variable
from symabs.logic.monitoring import Verdict, monitor
from symabs.logic.parser import formula


def variable(name: str) -> Variable:
    """The variable or signal of that name. It is a number in arithmetic, and a Boolean under `&`, `|` and `~`."""
    return Variable(name)


__all__ = ["Formula", "Term", "Verdict", "formula", "monitor", "variable"]
