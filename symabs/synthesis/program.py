"""A linear, mixed-integer linear or convex quadratic program, solved by the HiGHS in CasADi."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from symabs._values import Floats
from symabs.errors import InputError, SynthesisError

TIME_LIMIT = 120.0
GAP = 1e-2  # the choices may cost this share more than the best ones
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class Program:
    """Variables with bounds and costs, and sparse rows. Each variable in `squared` adds its square to the cost."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low, self.high = list(low), list(high)
        self.cost, self.binary = [0.0] * len(low), [False] * len(low)
        self._entries: list[tuple[Any, Any, Any]] = []
        self._floors: list[Floats] = []
        self._ceilings: list[Floats] = []
        self._count = 0
        self.squared: list[int] = []
        self.gap = GAP

    def variables(self, count: int, low: float, high: float, *, cost: float = 0.0, binary: bool = False) -> Any:
        self.low += [low] * count
        self.high += [high] * count
        self.cost += [cost] * count
        self.binary += [binary] * count
        return np.arange(len(self.low) - count, len(self.low))

    def require(self, columns: Any, weights: Any, floor: Any, *, equal: bool = False) -> None:
        """Σ weights · variables[columns] ≥ floor, for each line of `columns`."""
        columns = np.atleast_2d(columns)
        weights, floor = np.broadcast_to(weights, columns.shape), np.broadcast_to(floor, len(columns))
        lines, places = np.nonzero(weights)
        self._entries.append((lines + self._count, columns[lines, places], weights[lines, places]))
        self._floors.append(floor)
        self._ceilings.append(floor if equal else np.full(len(floor), math.inf))
        self._count += len(floor)

    def objective(self, solution: Floats) -> float:
        return float(np.dot(self.cost, solution) + (solution[self.squared] ** 2).sum())

    def solve(self, *, optimal: bool = True) -> Floats | None:
        """The solution, or None if there is none. Any other outcome is an error."""
        import casadi as ca

        low, high, count = np.array(self.low), np.array(self.high), len(self.low)
        if (low > high).any():
            return None
        lines, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((weights, (lines, columns)), shape=(self._count, count))
        pattern = ca.Sparsity(self._count, count, matrix.indptr.tolist(), matrix.indices.tolist())
        squared = sorted(self.squared) * optimal
        hessian = ca.DM(ca.Sparsity.triplet(count, count, squared, squared), 2.0)
        data = {"g": np.array(self.cost) * optimal, "h": hessian, "a": ca.DM(pattern, matrix.data.tolist())}
        data |= {"lba": np.concatenate(self._floors), "uba": np.concatenate(self._ceilings), "lbx": low, "ubx": high}
        if not (np.isfinite(matrix.data).all() and (data["lba"] < math.inf).all() and (low < math.inf).all()):
            return None
        data = {key: ca.DM(value.tolist()) if isinstance(value, np.ndarray) else value for key, value in data.items()}
        settings = {"output_flag": False, "time_limit": TIME_LIMIT, "primal_feasibility_tolerance": 1e-9}
        settings |= {"mip_feasibility_tolerance": 1e-8, "small_matrix_value": 1e-12, "qp_iteration_limit": 20 * count}
        settings |= {"mip_rel_gap": self.gap, "mip_pscost_minreliable": 0}
        if tuple(map(int, ca.__version__.split(".")[:2])) >= (3, 8):
            # On programs this small the heuristics take longer than the search. Older releases lack the options.
            settings |= {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
            settings |= {"mip_allow_restart": False, "mip_allow_cut_separation_at_nodes": False}
        options: dict[str, Any] = {"error_on_fail": False} | ({"discrete": self.binary} if any(self.binary) else {})
        # The simplex method can end undecided on a barely infeasible program, where another route decides.
        for route in ({}, {"presolve": "off"}, {"solver": "ipm"}):
            options["highs"] = settings | route
            solver = ca.conic("plan", "highs", {"a": pattern, "h": hessian.sparsity()}, options)
            result = solver(**data)
            status = solver.stats()["return_status"]
            if squared or status not in ("Unknown", "Solve error", "Not Set") or (route and any(self.binary)):
                break
        if status == "Optimal":
            return np.asarray(np.clip(np.array(result["x"].nonzeros()), low, high))
        if status == "Infeasible" or ("nbounded" in status and not (optimal and self.solve(optimal=False) is not None)):
            return None
        if "nbounded" in status:
            raise InputError("The cost has no least value. Limit the inputs, or choose a cost that is bounded below.")
        raise SynthesisError(f"HiGHS gave no plan (its status: {status}). Shorten the horizon or lengthen the step.")
