"""A sharper bound for agents with several states, from impulse responses.

A norm of the error forgets its direction, which costs about a factor 2. Instead give each agent a fixed
matrix A near its Jacobian, and write e' = A e + g. For the rows of F = [I; C; H], where C and H are near
the slopes of y and of the outputs,

    |F e(t)| ≤ S |e(0)| + G sup|g|,     S = sup |F exp(At)|,     G = ∫ |F exp(At)| dt,

entry by entry. g holds what the Jacobian differs from A by, the neighbours, and the mismatch, so the
right side is N ρ + c for as long as |F e| ≤ ρ. If N ρ + c < ρ, no entry can be the first to reach ρ.
That is the comparison inequality for Γ = N − I, and it is checked as such.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from symabs._values import Floats, Ints
from symabs.errors import CertificationError
from symabs.proof.comparison import ComparisonSystem, ComparisonWitness, Part, assemble
from symabs.proof.intervals import Interval, quiet
from symabs.proof.matrices import product
from symabs.proof.mismatch import Operation
from symabs.proof.sensitivity import Sensitivity

_STEPS = 256  # per doubling of time
_MOST_DOUBLINGS = 30


@dataclass(frozen=True, eq=False)
class Prototypes:
    """A few stacks [A; C; H] for one law, and which of them each member uses."""

    matrices: Floats
    used_by: Ints


@dataclass(frozen=True, eq=False)
class ResponseWitness:
    """One `Prototypes` per law, and ρ."""

    prototypes: tuple[Prototypes, ...]
    radii: Floats

    @property
    def comparison(self) -> ComparisonWitness:
        return ComparisonWitness((), self.radii, self.radii, np.zeros(0), np.zeros((0, len(self.radii))))


def response_system(
    operation: Operation,
    sensitivities: list[Sensitivity],
    mismatches: list[Interval],
    prototypes: tuple[Prototypes, ...],
) -> ComparisonSystem:
    parts = []
    for law, jacobians, mismatch, (matrices, used_by) in zip(
        operation.laws, sensitivities, mismatches, ((p.matrices, p.used_by) for p in prototypes), strict=True
    ):
        states, channels, count = len(law.agent.states), len(law.channels), len(law.members)
        width = states + channels + len(law.agent.outputs)
        if matrices.shape[1:] != (width, states) or used_by.shape != (count,):
            raise CertificationError("the prototypes do not fit the agents.", "impulse response")
        rows = np.concatenate(
            [np.broadcast_to(np.eye(states), (len(matrices), states, states)), matrices[:, states:]], 1
        )
        peak, area = (Interval(0.0, bounds[used_by]) for bounds in response_bounds(matrices[:, :states], rows))
        own, identity = matrices[used_by], np.eye(width)

        def on_states(matrix: Floats, width: int = width) -> Interval:
            return Interval(np.pad(matrix, ((0, 0), (0, 0), (0, width - matrix.shape[2]))))

        sent, shown = slice(states, states + channels), slice(states + channels, width)
        initial = Interval([[operation.premises.initial_error[x.name]] for x in law.agent.states])
        parts.append(
            Part(
                local=(on_states((area @ abs(jacobians.local.hull - own[:, :states])).hi) - identity).hi,
                inward=(area @ abs(jacobians.received.hull)).hi,
                outward=(on_states((jacobians.sent.hull - own[:, sent]).magnitude) + identity[sent]).hi,
                forcing=(area @ abs(mismatch)[..., None] + peak @ initial).hi[..., 0],
                start=np.zeros(width),
                state_gains=identity[None, :states],
                output_gains=(on_states((jacobians.outputs.hull - own[:, shown]).magnitude) + identity[shown]).hi,
            )
        )
    return assemble(operation, parts)


@quiet
def response_bounds(matrices: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Upper bounds on S and G for stacks of A and F; infinite where they can't be shown finite.

    Let X(t) be any piecewise-linear function from X(0) = I that is cut to 0 at some time, and let R be the
    integral of |A X − X'|, that last jump included. exp(At) − X is the response to A X − X', so G ≤ G_X + G R
    and S ≤ S_X + S R. Any positive matrix that satisfies such an inequality the other way round, strictly,
    shows that R's powers vanish, and so is an upper bound.
    """
    steps, samples = _samples(matrices)
    lengths = steps[..., None, None]
    moved, change = product(matrices[:, None], samples), Interval(samples[:, 1:]) - samples[:, :-1]
    ends = abs(moved[:, :-1] * lengths - change) + abs(moved[:, 1:] * lengths - change)
    residual = Interval(0.0, (ends.sum(1) * 0.5 + abs(samples[:, -1])).hi)
    sizes = product(rows[:, None], samples).magnitude
    area = ((Interval(sizes[:, :-1]) + sizes[:, 1:]) * lengths).sum(1) * 0.5

    def closed(known: Floats) -> Floats:
        gain = np.nan_to_num(residual.hi, nan=0.0, posinf=0.0)
        floor = np.nan_to_num(known + 1e-9 * known.max(axis=-1, keepdims=True) + 1e-100) * (1 + 1e-9)
        guess = floor @ np.linalg.pinv(np.eye(gain.shape[-1]) - gain, rcond=0)
        holds = (guess > 0) & ((Interval(guess) @ residual + known).hi < guess)
        return np.where(holds.all(axis=(1, 2), keepdims=True), guess, np.inf)

    return closed(sizes.max(axis=1)), closed(area.hi)


def _samples(matrices: Floats) -> tuple[Floats, Floats]:
    """Steps, and a guess at exp(At) after each. They double in length until the response has died down."""
    modes = np.linalg.eigvals(matrices)
    step = 1 / (_STEPS * np.maximum(abs(modes).max(axis=1), 1e-100))
    span = 12 / np.maximum(-modes.real.max(axis=1), 1e-100) / (_STEPS * step)
    steps, samples = [], [np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape)[:, None]]
    for _ in range(min(int(np.log2(span.max() + 1)) + 1, _MOST_DOUBLINGS)):
        powers = linalg.expm(matrices * step[:, None, None])[:, None]
        while powers.shape[1] < _STEPS:
            powers = np.concatenate([powers, powers @ powers[:, -1:]], axis=1)
        samples.append(powers @ samples[-1][:, -1:])
        steps.append(np.repeat(step[:, None], _STEPS, axis=1))
        step = 2 * step
    return np.hstack(steps), np.concatenate(samples, axis=1)
