"""A run as CSV."""

import csv
from typing import Any, TextIO

import numpy as np

from symabs._values import Floats
from symabs.simulation import Run


def write_trajectories(run: Run | None, file: TextIO) -> None:
    """One row per time and agent, with the columns of `Run.to_pandas`. Without a run, only a header."""
    writer = csv.writer(file, lineterminator="\n")
    names = [] if run is None else list(_columns(run, 0))
    keys = [f"{key}(run)" if key in names else key for key in ("time", "agent", "group")]
    writer.writerow([*keys, *map(_text, names)])
    if run is None:
        return
    agents = [_text(agent) for agent in run.agents]
    groups = [_text(run.groups[label]) if label >= 0 else "" for label in run.labels.tolist()]
    for sample, time in enumerate(run.time.tolist()):
        columns = (np.where(np.isnan(c), "", c.astype(object)) for c in _columns(run, sample).values())
        writer.writerows(zip([time] * len(agents), agents, groups, *columns, strict=True))


def _columns(run: Run, sample: int) -> dict[str, Floats]:
    columns: dict[str, Floats] = {}
    for field in ("states", "outputs", "inputs", "disturbances"):
        columns |= dict(zip(run.names[field], getattr(run, field)[sample].T, strict=True))
    columns |= {name: np.full(len(run.agents), values[sample], dtype=float) for name, values in run.signals.items()}
    if run.errors is not None and run.bounds is not None:
        for field in ("abstract_states", "abstract_outputs", "abstract_inputs"):
            values = getattr(run, field)[sample]
            columns |= {f"hat({name})": values[run.labels, i] for i, name in enumerate(run.names[field])}
        for i, name in enumerate(run.names["outputs"]):
            columns |= {f"error({name})": run.errors[sample, :, i], f"bound({name})": run.bounds[sample, :, i]}
    return columns


def _text(name: Any) -> str:
    """A name that a spreadsheet won't take for a formula."""
    risky = not isinstance(name, int | float) and str(name).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{name}" if risky else str(name)
