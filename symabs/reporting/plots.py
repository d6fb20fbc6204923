"""Pictures of a run. Each panel is one method of `Panels` that draws on the axes it is given."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.lines import Line2D

from symabs._values import Floats
from symabs.errors import InputError
from symabs.simulation import Run
from symabs.synthesis import Controller

MOST_LINES = 150
"""Beyond this many agents, a group is drawn as the envelope of its members."""
_MOST_IN_LEGEND = 10


def plot_run(run: Run, ax: Any = None) -> Any:
    """Draw a row for each output: the groups, all agents, and the errors under their bound. Targets are dashed.

    `ax` may be one Axes, for the agents; two, for the groups and the agents; or three. These show the
    first output, and an array with such a row per output shows them all. Returns the axes.
    """
    panels, outputs = Panels(run._outline() if run._whole else run), run.names["outputs"]
    if ax is None:
        import matplotlib.pyplot as plt

        width = 1 if run.certificate is None else 3
        size = (1.5 + 4 * width, 0.4 + 3.2 * len(outputs))
        ax = plt.subplots(len(outputs), width, figsize=size, layout="constrained")[1]
    grid = np.atleast_2d(np.asarray(ax, dtype=object))
    widest = 1 if run.certificate is None else 3
    drawable = grid.ndim == 2 and grid.size and all(hasattr(axes, "plot") for axes in grid.flat)
    if drawable and np.ndim(ax) == 1 and widest == 1:
        grid = grid.T
    if not drawable or len(grid) > len(outputs) or grid.shape[1] > widest:
        raise InputError(f"ax must be Matplotlib axes: up to {len(outputs)} row(s) of up to {widest}.")
    draws = [panels.agents] if grid.shape[1] == 1 else [panels.groups, panels.agents, panels.errors]
    for output, row in enumerate(grid):
        for axes, draw in zip(row, draws, strict=False):
            draw(axes, output)
            # A run that recorded only some agents has them drawn on the envelopes of all.
            if run._whole and draw != panels.groups:
                values: Any = run.errors if draw == panels.errors else run.outputs
                for agent, group in enumerate(run.labels.tolist()):
                    axes.plot(run.time, values[:, agent, output], color=panels._colour(group), linewidth=0.8)
    return ax


@dataclass(frozen=True, eq=False)
class Panels:
    """The panels of one run. A group has the same colour in all of them."""

    run: Run
    units: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = ""

    def groups(self, axes: Any, output: int) -> None:
        """The small model, each group in the tube that holds all of its members."""
        run, name = self.run, self.run.names["outputs"][output]
        for group, members, colour in self._each_group():
            if (centre := self._centre(group, name)) is None or run.bounds is None:
                continue
            radius = np.fmax.reduce(run.bounds[:, members, output], axis=1)
            axes.fill_between(run.time, centre - radius, centre + radius, color=colour, alpha=0.18, linewidth=0)
            axes.plot(run.time, centre, color=colour, linewidth=1.6)
        self._finish_output(axes, output, "Groups, in their proved tubes")

    def agents(self, axes: Any, output: int) -> None:
        """Every real agent."""
        self._members(axes, self.run.outputs[:, :, output])
        count = len(self.run._whole.labels if self.run._whole else self.run.agents)
        self._finish_output(axes, output, f"All {count:,} agents{self._enveloped}" if count > 1 else "The real system")

    def errors(self, axes: Any, output: int) -> None:
        """Each agent's distance from its group, under the largest of their bounds."""
        run = self.run
        if run.errors is None or run.bounds is None:
            raise InputError("A run without a certificate has no errors to draw.")
        self._members(axes, run.errors[:, :, output])
        bound = axes.plot(run.time, np.fmax.reduce(run.bounds[:, :, output], axis=1), color="black", linewidth=1.6)
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
        self._label(axes, f"Errors{self._enveloped}", run.names["outputs"][output], "error of ")
        _legend(axes, bound, ["largest bound"])

    def inputs(self, axes: Any, index: int, limits: tuple[float, ...] = ()) -> None:
        """One real input of every agent, between its physical `limits`."""
        self._members(axes, self.run.inputs[:, :, index])
        lines = [axes.axhline(limit, color="black", linestyle="--", linewidth=1) for limit in limits]
        self._label(axes, f"Real inputs{self._enveloped}", self.run.names["inputs"][index])
        _legend(axes, lines[:1], ["limit"])

    def signal(self, axes: Any, name: str) -> None:
        """One known signal."""
        values = self.run.signals[name]
        switch = np.isin(values, (0, 1)).all()
        axes.plot(self.run.time, values, color="0.25", drawstyle="steps-post" if switch else "default")
        self._label(axes, "Signal", name)

    @property
    def _enveloped(self) -> str:
        return " (envelopes)" if self.run._whole or len(self.run.agents) > MOST_LINES else ""

    @cached_property
    def _targets(self) -> list[tuple[int, str, float]]:
        """The group, the output and the level of each threshold in the specification."""
        run = self.run
        levels = run.subject.targets() if isinstance(run.subject, Controller) else {}
        prefixes = [f"{group}.".replace("(", "[").replace(")", "]") for group in run.groups]
        if run.certificate is None:
            prefixes = [""]
        return [
            (group, name, level)
            for group, prefix in enumerate(prefixes)
            for name in run.names["outputs"]
            for level in levels.get(prefix + name, ())
        ]

    def _each_group(self) -> Iterator[tuple[int, Any, Any]]:
        for group in np.unique(self.run.labels).tolist():
            yield group, np.flatnonzero(self.run.labels == group), self._colour(group)

    def _colour(self, group: int) -> Any:
        count = len(self.run.groups)
        return f"C{max(group, 0)}" if count <= _MOST_IN_LEGEND else mpl.colormaps["turbo"]((group + 0.5) / count)

    def _centre(self, group: int, name: str) -> Floats | None:
        """The small model's output that the group's agents follow with this one, whatever it is called there."""
        run = self.run
        cell = run._follows[run.labels == group, run.names["outputs"].index(name)].max(initial=-1)
        return run.abstract_outputs.reshape(len(run.time), -1)[:, cell] if cell >= 0 else None

    def _members(self, axes: Any, values: Floats) -> None:
        for _, members, colour in self._each_group():
            if self._enveloped:
                low, high = (extreme.reduce(values[:, members], axis=1) for extreme in (np.fmin, np.fmax))
                axes.fill_between(self.run.time, low, high, color=colour, alpha=0.45, linewidth=0.8)
            else:
                axes.plot(self.run.time, values[:, members], color=colour, alpha=0.7, linewidth=0.8)

    def _finish_output(self, axes: Any, output: int, title: str) -> None:
        """Targets, a legend, and a vertical range that is the same for the groups and the agents."""
        run, name = self.run, self.run.names["outputs"][output]
        owners: dict[float, set[int]] = {}
        for group, target, level in self._targets:
            if target == name:
                owners.setdefault(level, set()).add(group)
        for level, groups in owners.items():
            colour = self._colour(min(groups)) if len(groups) == 1 else "0.25"
            axes.axhline(level, color=colour, linestyle="--", linewidth=1)
        reach = 0.0 if run.bounds is None else np.fmax.reduce(run.bounds[:, :, output], axis=None, initial=0.0)
        low = min([np.nanmin(run.outputs[:, :, output]) - reach, *owners])
        high = max([np.nanmax(run.outputs[:, :, output]) + reach, *owners])
        named = run.groups if len(run.groups) <= _MOST_IN_LEGEND else ()
        handles = [Line2D([], [], color=self._colour(group)) for group in range(len(named))]
        labels = [str(group) for group in named]
        if owners:
            handles.append(Line2D([], [], color="0.25", linestyle="--", linewidth=1))
            labels.append("target")
        if high > low:
            legend_rows = -(-len(labels) // 4)
            axes.set_ylim(low - 0.05 * (high - low), high + (0.06 + 0.1 * legend_rows) * (high - low))
        self._label(axes, title, name)
        _legend(axes, handles, labels)

    def _label(self, axes: Any, title: str, name: str, prefix: str = "") -> None:
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set_xlabel(_with_unit("time", self.time_unit), parse_math=False)
        axes.set_ylabel(_with_unit(prefix + name, self.units.get(name, "")), parse_math=False)
        axes.margins(x=0)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _legend(axes: Any, handles: list[Any], labels: list[str]) -> None:
    if handles:
        style = {"fontsize": "small", "frameon": False, "columnspacing": 1.0, "handlelength": 1.5}
        legend = axes.legend(handles, ["-"] * len(handles), loc="upper left", ncols=4, **style)
        # Set afterwards: Matplotlib drops a label that starts with "_", and takes "$" for mathematics.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label if len(label) <= 18 else f"{label[:17]}…", parse_math=False)
