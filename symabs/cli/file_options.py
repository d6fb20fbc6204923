"""The options that settle what a file leaves open, for every command that reads one."""

import functools
from collections.abc import Callable
from typing import Any

import click

_Command = Callable[..., Any]
_TABLE: dict[str, dict[str, Any]] = {
    "--sheet": {"metavar": "NAME", "help": "The sheet of a workbook."},
    "--decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "--encoding": {"metavar": "NAME", "help": "The encoding of text that is not Unicode, such as cp1250."},
}
_COUPLING: dict[str, dict[str, Any]] = {
    "--kind": {
        "type": click.Choice(["edges", "adjacency", "laplacian", "coupling"]),
        "help": "What the table or the matrix is.",
    },
    "--directed/--undirected": {"help": "Whether an edge from a to b pulls only a."},
    "--both-ways": {
        "type": click.Choice(["add", "once"]),
        "help": "Whether a pair listed both ways is two edges or one.",
    },
    "--weight": {"metavar": "NAME", "help": "The column or attribute of the weights."},
    "--unweighted": {"is_flag": True, "help": "Give every edge the weight 1."},
    "--ends": {"nargs": 2, "metavar": "FROM TO", "help": "The columns of an edge's two ends."},
    "--header/--no-header": {"help": "Whether the first row names the columns."},
    "--label": {"metavar": "NAME", "help": "The nodes' attribute that names the agents."},
    "--variable": {"metavar": "NAME", "help": "The matrix in a .mat or .npz file."},
}


def coupling_options(command: _Command) -> _Command:
    """Add the options of `read_coupling`. The command gets those that were given as the keywords `reading`."""
    return _with_options(command, _COUPLING | _TABLE)


def table_options(command: _Command) -> _Command:
    """Add the options of `read_table`. The command gets those that were given as the keywords `reading`."""
    return _with_options(command, _TABLE)


def _with_options(command: _Command, options: dict[str, dict[str, Any]]) -> _Command:
    names = [flags.split("/")[0].lstrip("-").replace("-", "_") for flags in options]

    @functools.wraps(command)
    def gathered(*arguments: Any, **keywords: Any) -> Any:
        reading = {name: value for name in names if (value := keywords.pop(name)) is not None}
        if reading.pop("unweighted", False):
            if "weight" in reading:
                raise click.UsageError("Give --weight or --unweighted, not both.")
            reading["weight"] = False
        return command(*arguments, reading=reading, **keywords)

    for flags, settings in reversed(options.items()):
        click.option(flags, default=None, **settings)(gathered)
    return gathered
