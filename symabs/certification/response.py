"""The search for the bound from impulse responses."""

import numpy as np

from symabs.certification.radii import find_radii
from symabs.proof.comparison import ComparisonSystem
from symabs.proof.intervals import Interval
from symabs.proof.mismatch import Operation
from symabs.proof.response import Prototypes, ResponseWitness, response_system
from symabs.proof.sensitivity import Sensitivity

_MOST_PROTOTYPES = 12
_MOST_STATES = 8


def find_response(
    operation: Operation, sensitivities: list[Sensitivity], mismatches: list[Interval]
) -> tuple[ResponseWitness, ComparisonSystem] | None:
    """None where it does not exist, and for agents with one state, whose comparison system is as sharp."""
    if not 1 < max(len(law.agent.states) for law in operation.laws) <= _MOST_STATES:
        return None
    prototypes = tuple(found for jacobians in sensitivities if (found := _prototypes(jacobians)))
    if len(prototypes) < len(sensitivities):
        return None
    system = response_system(operation, sensitivities, mismatches, prototypes)
    radii = find_radii(system, ())
    return (ResponseWitness(prototypes, radii.peak), system) if radii else None


def _prototypes(jacobians: Sensitivity) -> Prototypes | None:
    """Members chosen one by one, each the furthest from those before."""
    hulls = [matrices.hull for matrices in (jacobians.local, jacobians.sent, jacobians.outputs)]
    if not all(np.isfinite(hull.magnitude).all() for hull in hulls):
        return None
    middles = np.concatenate([hull.middle for hull in hulls], axis=1)
    traits = (middles / np.maximum(abs(middles).max(axis=0), 1e-100)).reshape(len(middles), -1)
    chosen: list[int] = []
    used_by, distance = np.zeros(len(traits), dtype=np.int64), np.full(len(traits), np.inf)
    while len(chosen) < _MOST_PROTOTYPES and distance.max() > 1e-3:
        chosen.append(int(distance.argmax()))
        own = abs(traits - traits[chosen[-1]]).sum(axis=1)
        used_by[own < distance], distance = len(chosen) - 1, np.minimum(own, distance)
    matrices = middles[chosen]
    stable = np.linalg.eigvals(matrices[:, : matrices.shape[2]]).real.max() < 0
    return Prototypes(matrices, used_by) if stable else None
