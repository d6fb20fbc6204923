"""The paper's certificate: V = Σ μ ½ eᵀQe with Q = q TᵀT (Proposition 2, Theorems 4 and 5).

With z = T e, δy = y − ŷ and δw = M̃ δy + Ȳŷ, each agent satisfies

    (½ q |z|²)' ≤ q c |z|² + q |z| |T m| + p δyᵀδw + E |z| |δw|

where c is the closed loop's logarithmic norm, m the mismatch between the models, and p is 1 for the
passive supply rate and 0 otherwise. E = ‖q T B − p (C T⁻¹)ᵀ‖ is what QB = Cᵀ misses by: rounding alone
where Proposition 2 holds. For the passive terms, let S = diag(σ) − ½ (μM̃ + M̃ᵀμ), where σ is the decay
that the agents spend. If S ≥ 0, then for any matrix X

    δyᵀ μ δw ≤ ŷᵀZŷ + δyᵀ (μȲ − 2 S X) ŷ + Σ σ |δy|²,        Z = XᵀS X.

Theorem 5 is μ = 1, σ = 0 and S X = ½ Ȳ. What remains is of the form Σ (−D |z|² + g |z|) + ŷᵀZŷ, and
Young's inequality turns that into V' ≤ −η V + Δ.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from symabs._values import Floats
from symabs.errors import CertificationError
from symabs.proof.comparison import peak_norms
from symabs.proof.intervals import Interval, quiet, stack
from symabs.proof.matrices import block_norms, inverse, largest_eigenvalue, product, spectral_norm, unit_blocks
from symabs.proof.mismatch import Channel, Operation
from symabs.proof.sensitivity import Sensitivity

MOST_DENSE = 1000  # agents for which S ≥ 0 may be shown by eigenvalues, where it is not diagonally dominant
_MOST_VERTEX_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Storage:
    """T per law, q per agent, and whether the supply rate is passive."""

    metrics: tuple[Floats, ...]
    scales: Floats
    passive: bool


@dataclass(frozen=True, eq=False)
class QuadraticWitness:
    """The agents' storage functions, μ, σ, X (agents x groups) and η."""

    storage: Storage
    weights: Floats
    spent: Floats
    solution: Floats
    decay_rate: float


@dataclass(frozen=True, eq=False)
class Dissipation:
    """Per agent, upper bounds on c, |T m|, E, ‖C T⁻¹‖ and |z(0)|; per law, the gains from |z| to the errors."""

    rate: Floats
    mismatch: Floats
    defect: Floats
    sent: Floats
    start: Floats
    state_gains: list[Floats]
    output_gains: list[Floats]


@dataclass(frozen=True, eq=False)
class Balance:
    """V' ≤ Σ (−decay |z|² + forcing |z|) + topology, with V = ½ Σ size |z|² and V(0) ≤ start."""

    decay: Floats
    forcing: Floats
    size: Interval
    topology: float
    start: float
    Z: Floats


def dissipation(
    operation: Operation, sensitivities: list[Sensitivity], mismatches: list[Interval], storage: Storage
) -> Dissipation:
    numbers = np.zeros((5, operation.topology.count))
    state_gains, output_gains = [], []
    for law, jacobians, mismatch, metric in zip(
        operation.laws, sensitivities, mismatches, storage.metrics, strict=True
    ):
        states = len(law.agent.states)
        if metric.shape != (states, states):
            raise CertificationError("Q does not fit the agent's states.", "Q > 0")
        back, whole = inverse(metric), [slice(0, states)]
        sent = jacobians.sent.between(None, back).hull
        received = jacobians.received.between(metric, None).hull * storage.scales[law.members, None, None]
        initial = Interval.around([operation.premises.initial_error[x.name] for x in law.agent.states])
        numbers[:, law.members] = np.broadcast_arrays(
            peak_norms(jacobians.state.between(metric, back), whole, whole, rates=True)[:, 0, 0],
            (metric @ mismatch[..., None])[..., 0].norm(),
            spectral_norm(received - sent.T if storage.passive else received),
            spectral_norm(sent),
            (metric @ initial[:, None])[:, 0].norm(),
        )
        state_gains.append(block_norms(back[None], unit_blocks(states), whole))
        outputs = unit_blocks(len(law.agent.outputs))
        output_gains.append(peak_norms(jacobians.outputs.between(None, back), outputs, whole))
    return Dissipation(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], state_gains, output_gains)


def balance(operation: Operation, agents: Dissipation, witness: QuadraticWitness) -> Balance:
    """Sum the agents' inequalities. The witness's decay rate is not used yet."""
    t, names = operation.topology, operation.premises.abstraction.network.names
    groups = len(operation.premises.abstraction.names)
    vectors = (witness.weights, witness.spent, witness.storage.scales)
    if any(v.shape != (t.count,) for v in vectors) or witness.solution.shape != (t.count, groups):
        raise CertificationError("the witness does not fit the agents.", "Q > 0")
    weights, size = Interval(witness.weights), Interval(witness.weights) * witness.storage.scales
    _require(np.isfinite(size.hi) & (size.lo > 0) & (witness.weights > 0), names, "Q > 0", "μ > 0 and Q > 0")
    defect, sent = weights * Interval(0.0, agents.defect), Interval(0.0, agents.sent)
    rows, columns = t.links.row, t.links.col
    # E |z_ℓ| |M̃_ℓk| |δy_k| is at most half of that factor times |z_ℓ|² + |z_k|².
    shared = defect[rows] * sent[columns] * abs(t.links.data) * 0.5
    growth = size * Interval(agents.rate) + defect * sent * abs(t.diagonal)
    growth = growth + shared.sum_by(rows, t.count) + shared.sum_by(columns, t.count)
    forcing = size * Interval(0.0, agents.mismatch)
    topology, matrix = Interval(0.0), np.zeros((groups, groups))
    if operation.channels:
        forcing = forcing + defect * Interval(0.0, stack(operation.residuals).norm())
    if operation.channels and witness.storage.passive:
        cross, leftover = _passive_terms(operation, witness)
        growth = growth + sent**2 * Interval(witness.spent).at_least(0.0)
        ranges = [_centred(channel, operation.premises.abstraction.network.diffusive) for channel in operation.channels]
        forcing = forcing + sent * Interval(0.0, stack([(leftover * y).sum() for y in ranges]).norm())
        topology, matrix = sum((_greatest_form(cross, y) for y in ranges), topology), cross.middle
    start = (size * Interval(agents.start) ** 2).sum() * 0.5
    return Balance(-growth.hi, forcing.hi, size, max(float(topology.hi), 0.0), float(start.hi), (matrix + matrix.T) / 2)


def level(terms: Balance, decay_rate: float, names: Any) -> tuple[float, Floats, Floats]:
    """Δ for this η, with each agent's share of it and the decay that Young's inequality uses up."""
    spare = terms.decay - terms.size * decay_rate * 0.5
    _require((spare.lo > 0) & (decay_rate > 0), names, "λ + ϑ < 0", "a net decay of the storage function")
    shares = (Interval(terms.forcing) ** 2 / (Interval(spare.lo) * 4)).hi
    total = float((Interval(shares).sum() + terms.topology).hi)
    if not np.isfinite([total, terms.start]).all():
        raise CertificationError("Δ is unbounded on the operating region.", "bounded Δ")
    return total, shares, spare.lo


@quiet
def radii_at(terms: Balance, decay_rate: float, delta: float, time: float) -> Floats:
    """The bound on each agent's |z| from `time` on, since V ≤ Δ/η + (V(0) − Δ/η)⁺ exp(−η t)."""
    steady = Interval((Interval(delta) / decay_rate).hi)
    value = steady + (terms.start - steady).at_least(0.0) * (Interval(-decay_rate) * time).exp()
    return (value * 2 / terms.size).at_least(0.0).sqrt().hi


def _passive_terms(operation: Operation, witness: QuadraticWitness) -> tuple[Interval, Interval]:
    """Check S ≥ 0, and enclose Z and μȲ − 2 S X."""
    t, weights, solution = operation.topology, witness.weights, witness.solution
    count, groups = solution.shape
    half = Interval(t.links.data) * weights[t.links.row] * -0.5
    rows, columns = t.links.row.astype(np.int64), t.links.col.astype(np.int64)
    keys, slot = np.unique(np.concatenate([rows * count + columns, columns * count + rows]), return_inverse=True)
    rows, columns = keys // count, keys % count
    across = half.map(lambda ends: np.tile(ends, 2)).sum_by(slot, len(keys))
    diagonal = witness.spent - t.diagonal * weights

    dominant = (diagonal - abs(across).sum_by(rows, count)).lo >= 0
    if not dominant.all() and count <= MOST_DENSE:
        lo, hi = (
            sparse.coo_array((ends, (rows, columns)), (count, count)).toarray() for ends in (across.lo, across.hi)
        )
        dominant |= largest_eigenvalue(-Interval(lo + np.diag(diagonal.lo), hi + np.diag(diagonal.hi))) <= 0
    _require(dominant, operation.premises.abstraction.network.names, "M̃ + M̃ᵀ ≤ 0", "the coupling's passivity")

    applied = stack([(across * x[columns]).sum_by(rows, count) + diagonal * x for x in solution.T])
    lo, hi = np.zeros((2, count, groups))
    for at, entries in (((t.agent, t.group), t.residual), ((np.arange(count), operation.labels), t.own_residual)):
        lo[at], hi[at] = entries.lo, entries.hi
    cross = product(solution.T, applied) if solution.any() else Interval(np.zeros((groups, groups)))
    return cross, Interval(lo, hi) * weights[:, None] - applied * 2


def _centred(channel: Channel, diffusive: bool) -> Interval:
    """A box that holds ŷ; in a diffusive network, where Ȳ1 = 0, ŷ less some multiple of 1."""
    values = channel.values
    if not diffusive:
        return values
    whole = Interval(values.lo.min(), values.hi.max())
    if channel.spread / 2 < whole.radius:
        return Interval.around(np.full(values.shape, channel.spread)) * 0.5
    return values - whole.middle


def _greatest_form(matrix: Interval, box: Interval) -> Interval:
    """Holds the greatest ŷᵀZŷ on a box. Z ≥ 0, so that is at a vertex."""
    points = box[None]
    if len(box.lo) <= _MOST_VERTEX_GROUPS and np.isfinite(box.magnitude).all():
        points = Interval(list(itertools.product(*zip(box.lo, box.hi, strict=True))))
    return Interval(((points @ matrix) * points).sum().hi.max())


def _require(holds: Any, names: Any, condition: str, statement: str) -> None:
    if not np.all(holds):
        agent = names[int(np.argmin(holds))]
        raise CertificationError(f"{statement} was not shown for agent {agent!r}.", condition, agent=agent)
