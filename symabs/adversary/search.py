"""`stress`: the admissible run with the highest error that a search finds."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symabs._shown import Result
from symabs._values import Floats, FrozenMap, rounded_up, whole
from symabs.adversary.influence import Course, ErrorDynamics
from symabs.adversary.steering import Steering
from symabs.certification.base import Certificate
from symabs.errors import InputError, SimulationError
from symabs.simulation import Run, simulate

_INTERVALS = 20
_CLEARANCES = (0.002, 0.01, 0.05)


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Result):
    """A `run` that keeps to all of a certificate's assumptions, and where its error peaks.

    `share` is `max_error` over the certificate's bound. The true worst error lies between the two.
    `simulate(certificate, **arguments)` repeats the run.
    """

    run: Run
    arguments: Mapping[str, Any]
    max_error: float
    share: float
    agent: Hashable
    output: str
    time: float

    def __repr__(self) -> str:
        bound = rounded_up(self.run.certificate.bound) if self.run.certificate else ""
        where = f"{self.output} of agent {self.agent!r} at t = {self.time:.4g}"
        return f"Stress(error {self.max_error:.4g} in {where}: {self.share:.1%} of the bound {bound})"


@dataclass(frozen=True, eq=False)
class Held:
    """A function of time that has `values[k]` from `times[k]` on."""

    times: Floats
    values: Floats

    def __call__(self, time: float) -> Floats:
        return self.values[min(max(int(np.searchsorted(self.times, time, "right")) - 1, 0), len(self.values) - 1)]


def stress(certificate: Certificate, *, targets: int = 3, seed: int = 0) -> Stress:
    """Search for the start, group inputs, signals and disturbances that push an error highest.

    It aims at each of the `targets` outputs with the largest bounds, in both directions. For each, the
    adjoint of the error gives the worst disturbances and start, and IPOPT steers the groups within
    their region. Every candidate is then simulated, so the result is a real run. The search is local:
    a low share can mean a loose bound or a missed run.
    """
    if not isinstance(certificate, Certificate):
        raise InputError(f"stress needs a certificate, not {type(certificate).__name__}.")
    targets, seed = whole(targets, "targets", 1), whole(seed, "seed", 0)
    found = list(_candidates(certificate, targets, np.random.default_rng(seed)))
    if not found:
        raise SimulationError("No run was found that stays in the operating region. Widen the groups' input ranges.")
    return max(found, key=lambda result: result.max_error)


def _candidates(certificate: Certificate, targets: int, random: np.random.Generator) -> Iterator[Stress]:
    dynamics = ErrorDynamics(certificate)
    steering, guide = Steering(certificate, dynamics, _INTERVALS), dynamics.loop.guide
    calm = dynamics.disturbance_ranges.mean(axis=1)
    # Where an initial error sets all the bounds alike, the settled ones tell the outputs apart.
    ranking = certificate.bounds_at(0.0) + 1e-3 * certificate.bounds_at(1e30)
    bounds = ranking.ravel()[dynamics.loop.positions("outputs")]
    shares = (1.0, 0.25, 0.06) if guide is not None and np.any(guide.initial_error) else (1.0,)

    def improved(course: Course, chosen: Floats, clearance: float) -> tuple[Course, float, Floats]:
        integrals, first = dynamics.adjoint(course, chosen)
        course = replace(course, disturbances=dynamics.worst_disturbances(course, integrals))
        return *steering.solve(course, integrals, chosen, clearance), first

    for target in np.argsort(-bounds, kind="stable")[:targets]:
        output, side = (np.arange(len(bounds)) == target) * 1.0, random.choice([-1.0, 1.0], len(steering.states))
        memory = dynamics.memory(steering.resting(np.zeros(2), calm, side / 6).point(0), output)
        for chosen, share in ((sign * output, share) for sign in (1, -1) for share in shares):
            # The intervals shorten towards the end, which the error remembers best.
            times = memory * share * (1 - np.linspace(1, 0, _INTERVALS + 1) ** 1.5)
            guesses = (improved(steering.resting(times, calm, s), chosen, _CLEARANCES[0]) for s in (side, -side))
            course = max(guesses, key=lambda guess: guess[1])[0]
            for clearance in _CLEARANCES:
                course, _, first = improved(course, chosen, clearance)
                result, complete = _attempt(certificate, _arguments(dynamics, course, first))
                if result:
                    yield result
                if complete:
                    break


def _attempt(certificate: Certificate, arguments: dict[str, Any]) -> tuple[Stress | None, bool]:
    """Simulate, for as long as the groups stay in their region; and whether that is to the end."""
    for complete in (True, False):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run = simulate(certificate, **arguments)
        except (InputError, SimulationError):  # IPOPT ended outside the region
            break
        if run.covered_until is None and run.errors is not None:
            sample, agent, output = np.unravel_index(np.nanargmax(run.errors), run.errors.shape)
            error = float(run.errors[sample, agent, output])
            where = run.agents[int(agent)], run.names["outputs"][output], float(run.time[sample])
            return Stress(run, FrozenMap(arguments), error, error / (certificate.bound or 1.0), *where), complete
        if not run.covered_until:
            break
        arguments = arguments | {"duration": 0.99 * run.covered_until}
    return None, False


def _arguments(dynamics: ErrorDynamics, course: Course, first: Floats) -> dict[str, Any]:
    loop = dynamics.loop
    guide: Any = loop.guide
    count, table, inputs = len(loop.agents), guide.layout["inputs"], len(guide.model.inputs)
    small = guide.projection @ (guide.lift @ course.states[0])
    start = (guide.lift @ small + _initial_error(dynamics, first)).reshape(count, -1)

    def held(values: Floats) -> Callable[[float], Floats]:
        return Held(course.times, values)

    by_group = np.nan_to_num(table.spread(course.drive[:, :inputs]))
    noise = course.disturbances.reshape(len(course.drive), -1, count)
    return {
        "initial": {name: start[:, i] for i, name in enumerate(loop.names["states"])},
        "duration": float(course.times[-1]),
        "inputs": {name: held(by_group[..., i]) for i, name in enumerate(table.names) if table.index[:, i].max() >= 0},
        "signals": {s.name: held(course.drive[:, inputs + i]) for i, s in enumerate(guide.model.signals)},
        "disturbances": {name: held(noise[:, i]) for i, name in enumerate(loop.names["disturbances"])},
    }


def _initial_error(dynamics: ErrorDynamics, adjoint: Floats) -> Floats:
    """The worst start about the groups' means: in each group, the more influential half up and the other down."""
    loop = dynamics.loop
    guide: Any = loop.guide
    allowed = np.broadcast_to(guide.initial_error, (len(loop.agents), len(loop.names["states"]))).ravel()
    error, positions = np.zeros(len(allowed)), loop.positions("states")
    if not allowed.any():
        return error
    owner = abs(dynamics.lift).argmax(axis=1)
    for state in np.unique(owner):
        members = np.flatnonzero(owner == state)
        ranks = np.argsort(np.argsort(adjoint[members]))
        error[positions[members]] = np.sign(ranks - (len(members) - 1) / 2)
    error *= allowed
    error -= guide.lift @ (guide.projection @ error)
    moved = abs(error) > 1e-12 * allowed.max()
    return error * moved * (allowed[moved] / abs(error[moved])).min(initial=1.0) * (1 - 1e-9)
