"""What is kept of a run: its samples, and the envelopes on which its specification is judged."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symabs._values import Floats, FrozenMap, Ints, frozen
from symabs.certification.base import Certificate
from symabs.certification.refinement import ROLES, Refinement, Table
from symabs.simulation.equations import Buffered, Key
from symabs.simulation.profiles import Profile
from symabs.simulation.run import Run
from symabs.simulation.schedule import Schedule


class Envelope:
    """For each of a model's variables, the least and the greatest of the real values that follow it."""

    def __init__(self, names: list[str], follows: Ints, times: int) -> None:
        order = np.argsort(follows, kind="stable")
        self._order = order[follows[order] >= 0]
        self._followed, self._starts = np.unique(follows[self._order], return_index=True)
        self.names = names
        self.lowest, self.highest = np.empty((2, times, len(names)))

    def add(self, row: int, real: Floats, own: Floats) -> None:
        """A variable that nothing follows keeps its `own` value."""
        self.lowest[row] = self.highest[row] = own
        if len(self._order):
            ordered = real[self._order]
            self.lowest[row, self._followed] = np.minimum.reduceat(ordered, self._starts)
            self.highest[row, self._followed] = np.maximum.reduceat(ordered, self._starts)


class Recorder:
    """Takes the state at each time of a schedule, in order, and makes the Run."""

    def __init__(self, loop: Refinement, schedule: Schedule, observe: Any, profiles: Mapping[Key, Profile]) -> None:
        self._loop, self._schedule, self._profiles, self._observe = loop, schedule, profiles, Buffered(observe)
        self._sample_of = {index: row for row, index in enumerate(schedule.sampled.tolist())}
        self._judged_of = {index: row for row, index in enumerate(schedule.judged.tolist())}
        self._positions = {role: loop.positions(role) for role in (*ROLES, "disturbances")}
        self._count, samples, guide = 0, len(schedule.sampled), loop.guide
        self._real = {
            role: np.full((samples, len(loop.agents), len(loop.names[role])), np.nan) for role in self._positions
        }
        self._small = {role: np.empty((samples, len(getattr(guide.model, role)) if guide else 0)) for role in ROLES}
        self._signals = {name: np.empty(len(schedule.times)) for role, name in profiles if role == "signals"}
        self._envelopes = {role: self._envelope(role) for role in ROLES} if len(schedule.judged) else {}

    def _envelope(self, role: str) -> Envelope:
        guide, times = self._loop.guide, len(self._schedule.judged)
        if guide is None:
            names = self._loop.names[role]
            return Envelope(list(names), self._positions[role] % max(len(names), 1), times)
        follows = guide.stands_for[role].index.ravel()[self._positions[role]]
        return Envelope([str(variable) for variable in getattr(guide.model, role)], follows, times)

    def add(self, index: int, state: Floats, command: Floats) -> None:
        sample, judged = self._sample_of.get(index), self._judged_of.get(index)
        if sample is None and judged is None:
            return
        time = float(self._schedule.times[index])
        given = {key: profile(time) for key, profile in self._profiles.items()}
        inputs, outputs, small_inputs, small_outputs = self._observe(state, command, *given.values())
        split = len(self._positions["states"])
        real = {"states": state[:split], "inputs": inputs, "outputs": outputs}
        small = {"states": state[split:], "inputs": small_inputs, "outputs": small_outputs}
        for name, values in self._signals.items():
            values[index] = given["signals", name][0]
        if judged is not None:
            for role, envelope in self._envelopes.items():
                envelope.add(judged, real[role], small[role] if self._loop.guide else real[role])
        if sample is not None:
            for role in ROLES:
                self._real[role][sample].ravel()[self._positions[role]] = real[role]
                self._small[role][sample] = small[role]
            if names := self._loop.names["disturbances"]:
                table = np.empty((len(self._loop.agents), len(names)))
                for column, name in enumerate(names):
                    table[:, column] = given["disturbances", name]
                present = self._positions["disturbances"]
                self._real["disturbances"][sample].ravel()[present] = table.ravel()[present]
            self._count = sample + 1

    def judge(self, controller: Any) -> Any:
        """The controller's verdict on the real agents, once the run is complete."""
        lowest: dict[str, Floats] = {}
        highest: dict[str, Floats] = {}
        judged = self._schedule.judged
        for envelope in self._envelopes.values():
            lowest |= dict(zip(envelope.names, envelope.lowest.T, strict=True))
            highest |= dict(zip(envelope.names, envelope.highest.T, strict=True))
        signals = {name: values[judged] for name, values in self._signals.items()}
        return controller.judge(self._schedule.times[judged], lowest, highest, signals)

    def run(self, subject: Any, certificate: Certificate | None, **findings: Any) -> Run:
        """The samples so far. `findings` are the Run's last fields, from `satisfied` on."""
        loop, guide, sampled = self._loop, self._loop.guide, self._schedule.sampled[: self._count]
        layout = guide.layout if guide else dict.fromkeys(ROLES, Table((), np.zeros((0, 0), np.int64)))
        arrays: dict[str, Any] = {role: values[: self._count] for role, values in self._real.items()}
        arrays |= {f"abstract_{role}": layout[role].spread(self._small[role][: self._count]) for role in ROLES}
        for array in arrays.values():
            array.setflags(write=False)
        names = {role: loop.names[role] for role in self._real} | {f"abstract_{r}": layout[r].names for r in ROLES}

        follows = np.zeros((0, 0), np.int64)
        if guide:
            cells = layout["outputs"].index.ravel()
            cell_of = np.full(len(guide.model.outputs) + 1, -1)
            cell_of[cells[cells >= 0]] = np.flatnonzero(cells >= 0)
            follows = cell_of[guide.stands_for["outputs"].index]
        return Run(
            subject=subject,
            certificate=certificate,
            agents=loop.agents,
            groups=guide.groups if guide else (),
            labels=frozen(guide.labels if guide else np.full(len(loop.agents), -1), np.int64),
            names=FrozenMap(names),
            time=frozen(self._schedule.times[sampled]),
            signals=FrozenMap({name: frozen(values[sampled]) for name, values in self._signals.items()}),
            _follows=follows,
            **arrays,
            **findings,
        )
