"""The march through a schedule: from one decision, step of a signal, or batch of samples to the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symabs._values import Floats, rounded_down
from symabs.certification.base import Region
from symabs.certification.refinement import Refinement
from symabs.errors import SimulationError
from symabs.simulation.coverage import departure, outside
from symabs.simulation.cvodes import Cvodes, StalledError, Stepper
from symabs.simulation.equations import Buffered, Key, Steering, build_equations
from symabs.simulation.profiles import Piece, Profile, resolution
from symabs.simulation.recorder import Recorder
from symabs.simulation.schedule import Schedule

# A group that rides on a limit may pass it by the integration error, relative to the limit's size.
_SLACK = 1e-7
_BATCH_VALUES = 1e7
_HALVINGS = 10


class Driver:
    """One run in progress. `covered_until` and `notes` say whether the small model left `region`."""

    def __init__(
        self,
        loop: Refinement,
        schedule: Schedule,
        profiles: Mapping[Key, Profile],
        region: Region | None,
        steering: Steering | None,
    ) -> None:
        self._loop, self._schedule, self._profiles, self._region = loop, schedule, list(profiles.values()), region
        equations = build_equations(loop, {key: profile.width for key, profile in profiles.items()}, steering)
        wanted = np.diff([*schedule.decided, len(schedule.times) - 1]).max() if steering else len(schedule.times) - 1
        capacity = int(max(1, min(wanted, 100, _BATCH_VALUES // loop.size)))
        self._stepper: Stepper = Cvodes(equations.derivative, self._profiles, capacity)
        self._derivative = Buffered(equations.derivative)
        self._command = np.zeros(equations.derivative.nnz_in(1))
        self._small = slice(loop.size - len(loop.guide.model.states) if loop.guide else 0, None)
        self._pieces: Sequence[Piece] = ()
        self._singly_until = 0.0
        self.recorder = Recorder(loop, schedule, equations.observe, profiles)
        self.covered_until: float | None = None
        self.notes: list[str] = []

    def march(self, state: Floats, planner: Any) -> None:
        """Run from `state` at time 0 to the end. `planner` decides at the schedule's decision times."""
        grid, decided = self._schedule.times, self._schedule.decided
        decisions, same = set(decided.tolist()), 2 * resolution(grid[-1])
        stops = np.append(grid[decided], grid[-1])

        def visit(index: int, state: Floats) -> None:
            if index in decisions:
                command = planner.decide(float(grid[index]), state[self._small].copy())
                self._command = np.array(command, dtype=float).ravel()
            self.recorder.add(index, state, self._command)

        index, time = 0, 0.0
        visit(index, state)
        while index < len(grid) - 1:
            self._pieces = [profile.piece_from(time) for profile in self._profiles]
            limit = min([stops[np.searchsorted(stops, time, "right")], *(piece.end for piece in self._pieces)])
            room = 1 if time < self._singly_until else self._stepper.capacity
            times = grid[index + 1 : min(int(np.searchsorted(grid, limit + same, "right")), index + 1 + room)]
            on_grid = len(times)
            if on_grid < room and (not on_grid or limit > times[-1] + same):
                times = np.append(times, limit)
            try:
                states = self._advance(state, time, times)
            except StalledError as stall:
                if len(times) > 1:
                    self._singly_until = times[-1]
                    continue
                states = self._creep(state, time, float(times[0]), stall)[None]
            self._watch(state, time, states, times)
            for reached in states[:on_grid]:
                index += 1
                visit(index, reached)
            state, time = states[-1], float(times[-1])

    def _advance(self, state: Floats, time: float, times: Any) -> Floats:
        return self._stepper.advance(state, time, np.asarray(times, dtype=float), self._command, self._pieces)

    def _watch(self, state: Floats, time: float, states: Floats, times: Floats) -> None:
        """Note the first time at which the small model is outside its region, found by bisection."""
        guide, region = self._loop.guide, self._region
        if guide is None or region is None or self.covered_until is not None:
            return
        left = np.flatnonzero(outside(region, states[:, self._small], _SLACK).any(axis=1))
        if not len(left):
            return
        late, beyond = float(times[left[0]]), states[left[0]]
        reason = f"At t = {late:.6g}, {departure(guide, region, beyond[self._small], _SLACK)}."
        if left[0]:
            state, time = states[left[0] - 1], float(times[left[0] - 1])
        for _ in range(20):
            if not time < (middle := (time + late) / 2) < late:
                break
            reached = self._advance(state, time, [middle])[0]
            if outside(region, reached[self._small], _SLACK).any():
                late = middle
            else:
                state, time = reached, middle
        self.covered_until = time
        self.notes.append(
            f"The certificate does not cover this run after t = {rounded_down(time)}, when the groups leave the "
            f"operating region. {reason} Change what drives them, or certify again with a wider region."
        )

    def _creep(self, state: Floats, time: float, end: float, stall: StalledError) -> Floats:
        """Get to `end` in shorter stretches, or find how far the solution goes and fail there."""
        length, failures = (end - time) / 2, 1
        while time < end:
            target = min(time + length, end) if end - time > 1.5 * length else end
            try:
                state, time = self._advance(state, time, [target])[0], target
            except StalledError as again:
                length, failures, stall = length / 2, failures + 1, again
                if failures >= _HALVINGS or time + length == time:
                    raise SimulationError(
                        f"The simulation stopped at t = {time:.6g}: {stall}. {self._culprit(state, time)} The "
                        "solution may blow up, chatter on a jump, or leave the domain of a function there."
                    ) from None
        return state

    def _culprit(self, state: Floats, time: float) -> str:
        loop = self._loop
        (rates,) = self._derivative(state, self._command, *(profile(time) for profile in self._profiles))
        worst, positions = int(np.abs(rates).argmax()), loop.positions("states")
        if loop.guide and worst >= len(positions):
            who, name = "The small model", str(loop.guide.model.states[worst - len(positions)])
        else:
            agent, column = divmod(int(positions[worst]), len(loop.names["states"]))
            who, name = f"Agent {loop.agents[agent]!r}", loop.names["states"][column]
        return f"{who} changes fastest, with {name} = {state[worst]:.6g} and {name}' = {rates[worst]:.6g}."
