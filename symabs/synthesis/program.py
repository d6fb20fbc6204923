"""One plan as a mixed-integer linear program, solved by the HiGHS in CasADi."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from symabs._values import Floats
from symabs.errors import InputError, SynthesisError
from symabs.synthesis.conditions import Condition
from symabs.synthesis.obligations import Circuit
from symabs.synthesis.outlook import END, START, Outlook, Row

TIME_LIMIT = 120.0
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class Program:
    """Variables with bounds and costs, and sparse rows."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low, self.high = list(low), list(high)
        self.cost, self.binary = [0.0] * len(low), [False] * len(low)
        self._entries: list[tuple[Any, Any, Any]] = []
        self._floors: list[Floats] = []
        self._ceilings: list[Floats] = []
        self._count = 0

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

    def solve(self, *, optimal: bool = True) -> Floats | None:
        """The solution, or None if there is none. Any other outcome is an error."""
        import casadi as ca

        low, high, count = np.array(self.low), np.array(self.high), len(self.low)
        if (low > high).any():
            return None
        lines, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((weights, (lines, columns)), shape=(self._count, count))
        pattern = ca.Sparsity(self._count, count, matrix.indptr.tolist(), matrix.indices.tolist())
        settings = {"output_flag": False, "time_limit": TIME_LIMIT, "primal_feasibility_tolerance": 1e-9}
        settings |= {"mip_feasibility_tolerance": 1e-8, "small_matrix_value": 1e-12}
        if tuple(map(int, ca.__version__.split(".")[:2])) >= (3, 8):
            # On programs this small the heuristics take longer than the search. Older releases lack the options.
            settings |= {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
        options: dict[str, Any] = {"error_on_fail": False} | ({"discrete": self.binary} if any(self.binary) else {})
        # The simplex method can end undecided on a barely infeasible program, where another route decides.
        for route in ({}, {"presolve": "off"}, {"solver": "ipm"}):
            options["highs"] = settings | route
            solver = ca.conic("plan", "highs", {"a": pattern, "h": ca.Sparsity(count, count)}, options)
            result = solver(
                g=np.array(self.cost) * optimal,
                a=ca.DM(pattern, matrix.data),
                lba=np.concatenate(self._floors),
                uba=np.concatenate(self._ceilings),
                lbx=low,
                ubx=high,
            )
            status = solver.stats()["return_status"]
            if status not in ("Unknown", "Solve error", "Not Set") or (route and any(self.binary)):
                break
        if status == "Optimal":
            return np.asarray(np.clip(np.array(result["x"]).ravel(), low, high))
        if status == "Infeasible" or ("nbounded" in status and not (optimal and self.solve(optimal=False) is not None)):
            return None
        if "nbounded" in status:
            raise InputError("The cost has no least value. Limit the inputs, or choose a cost that is bounded below.")
        raise SynthesisError(f"HiGHS gave no plan (its status: {status}). Shorten the horizon or lengthen the step.")


class Encoding:
    """The program for the rows `required` and the circuit node `root`, whose leaves are rows.

    `box` bounds (x, q). `cost` is a sum of maxima. Each row is kept `slack` (relative to its constant, and
    once more for each step ahead) from its edge, so that the solver's and the integrator's errors don't
    undo the plan at the next step.
    """

    def __init__(self, outlook: Outlook, box: Floats, cost: Sequence[Sequence[Condition]], slack: float) -> None:
        self.outlook, self.box, self.cost, self.slack = outlook, box, cost, slack

    def solve(self, circuit: Circuit, root: int, required: list[Row], *, optimal: bool = True) -> Floats | None:
        """The commands, steps x inputs, or None."""
        forced, choices = _forced(circuit, root)
        required = required + [circuit.leaves[node] for node in forced if node in circuit.leaves]
        program = self._program(required)
        switches = self._choices(program, circuit, forced, choices) if choices else {}
        solution = program.solve(optimal=optimal)
        if solution is not None and switches and optimal:
            # With the choices made, solve again without big-M rows, whose tolerance is M times wider.
            chosen = [row for row, switch in switches.items() if solution[switch] > 0.5]
            solution = self._program(required + chosen).solve()
        if solution is None:
            return None
        o = self.outlook
        return solution[: (o.steps + 1) * o.width].reshape(-1, o.width)[:, o.states : o.states + o.commands]

    def _columns(self, ahead: Any) -> Any:
        o = self.outlook
        return np.asarray(ahead)[:, None] * o.width + np.arange(o.width + o.states)

    def _program(self, required: list[Row]) -> Program:
        o, plant = self.outlook, self.outlook.plant
        n, steps = o.states, np.arange(o.steps + 1)
        size = len(steps) * o.width + n
        low, high = np.full(size, -math.inf), np.full(size, math.inf)
        low[:n] = high[:n] = o.state
        columns, general = self._columns(steps), []
        for weights, ahead, floor in self._grouped(required):
            if len(used := np.flatnonzero(weights)) == 1:
                weight, places = weights[used[0]], columns[ahead, used[0]]
                (np.maximum if weight > 0 else np.minimum).at(low if weight > 0 else high, places, floor / weight)
            else:
                general.append((columns[ahead], weights, floor))
        program = Program(low, high)
        for rows in general:
            program.require(*rows)
        eye, none = np.eye(n), np.zeros((n, n))
        motion = np.hstack([-eye - plant.advance @ plant.A, -plant.advance @ plant.B, none, eye])
        for i in range(n):
            program.require(columns, motion[i], o.drift @ plant.advance[i], equal=True)
            for sign in (1, -1) if plant.A.any() else ():
                speed = np.concatenate([-sign * plant.A[i], -sign * plant.B[i], eye[i], none[i]])
                program.require(columns, speed, sign * o.drift[:, i])
        for pieces in self.cost:
            above = program.variables(len(steps), -math.inf, math.inf, cost=1.0)
            for piece in pieces:
                # A step pays for its command and for the state that it leads to.
                weights = np.append(-o.rows(piece)[0][END], 1)
                floor = np.full(len(steps), piece.constant)
                for name, weight in piece.signals.items():
                    floor += weight * np.array([o.signals.at(name, o.first + k) for k in range(len(steps))])
                program.require(np.column_stack([columns, above]), weights, floor)
        return program

    def _grouped(self, rows: Sequence[Row]) -> Any:
        groups = defaultdict(list)
        for row in rows:
            groups[row.condition, row.kind].append(row.ahead)
        for (condition, kind), steps in groups.items():
            weights, ahead = self.outlook.rows(condition)[0][kind], np.array(steps)
            yield weights, ahead, self._floor(condition, kind, ahead)

    def _floor(self, c: Condition, kind: int, ahead: Any) -> Any:
        # A plain bound on one command is met exactly, by clipping.
        exact = (
            not (c.strict or c.signals or c.state.any()) and np.count_nonzero(c.command) == np.abs(c.command).sum() == 1
        )
        slack = 0.0 if exact else self.slack * (1 + abs(c.constant))
        return slack * (1 + ahead + max(kind - START, 0) / 2) - self.outlook.rows(c)[1][kind, ahead]

    def _choices(self, program: Program, circuit: Circuit, forced: set[int], choices: list[int]) -> dict[Row, int]:
        """Give each node under a disjunction a switch that, when on, makes it hold. Only options are binary."""
        gates, order = circuit.gates, set()
        stack = list(choices)
        parents: Counter[int] = Counter()
        options: set[int] = set()
        while stack:
            if (node := stack.pop()) not in order:
                order.add(node)
                if gate := gates[node]:
                    parents.update(gate[1])
                    options.update(() if gate[0] else gate[1])
                    stack += gate[1] - forced
        one = program.variables(1, 1, 1)[0]
        switch = dict.fromkeys(forced, one)
        for node in sorted(order, reverse=True):
            if gate := gates[node]:
                for operand in gate[1]:
                    if operand not in switch:
                        shared = gate[0] and parents[operand] == 1
                        switch[operand] = (
                            switch[node] if shared else program.variables(1, 0, 1, binary=operand in options)[0]
                        )
                    if gate[0] and switch[operand] not in (switch[node], one):
                        program.require([switch[operand], switch[node]], [1.0, -1.0], 0.0)
                if not gate[0]:
                    program.require([*(switch[n] for n in gate[1]), switch[node]], [*[1.0] * len(gate[1]), -1.0], 0.0)
        switches = {circuit.leaves[node]: switch[node] for node in order if node in circuit.leaves}
        low, high = self._ranges()
        groups = defaultdict(list)
        for row in switches:
            groups[row.condition, row.kind].append(row)
        for rows in groups.values():
            weights, ahead, floor = next(self._grouped(rows))
            columns = self._columns(ahead)
            least = np.where(weights > 0, low[columns], np.where(weights < 0, high[columns], 0)) @ weights
            if not np.isfinite(least).all():
                raise InputError(
                    f"`{rows[0].condition.text}` is one of several options, so its variables need a finite range. "
                    "Give the agent's inputs or states `limits`."
                )
            big = np.maximum(floor - least, 0)
            program.require(
                np.column_stack([columns, [switches[row] for row in rows]]),
                np.column_stack([np.tile(weights, (len(rows), 1)), -big]),
                floor - big,
            )
        return switches

    def _ranges(self) -> tuple[Floats, Floats]:
        """Bounds on every variable of the plan: what can be reached, within the box."""
        o, plant = self.outlook, self.outlook.plant
        transition, gain = np.eye(o.states) + plant.advance @ plant.A, plant.advance @ plant.B
        box, commands = self.box[: o.states], self.box[o.states :]
        free, forced, parts = o.state, np.zeros((o.states, 2)), []
        for k in range(o.steps + 2):
            states = free[:, None] + forced
            if k:
                states = np.clip(states, box[:, :1], box[:, 1:])
            drift = o.drift[min(k, o.steps)]
            speed = np.abs(_image(plant.A, states) + _image(plant.B, commands) + drift[:, None]).max(axis=1)
            parts += [states, commands, np.column_stack([np.zeros(o.states), speed])]
            free, forced = transition @ free + plant.advance @ drift, forced + _image(gain, commands)
            gain = transition @ gain
        low, high = np.vstack(parts).T
        return low, high


def _image(matrix: Floats, box: Floats) -> Floats:
    """The range of matrix · v for v in a box, whose sides may be infinite."""
    ends = matrix[:, :, None] * np.where(matrix[:, :, None] == 0, 0, box)
    return np.column_stack([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)])


def _forced(circuit: Circuit, root: int) -> tuple[set[int], list[int]]:
    """The nodes that must hold whatever is chosen, and the disjunctions among them that no other implies."""
    forced, stack, open_choices = set(), [root], []
    while stack:
        if (node := stack.pop()) not in forced:
            forced.add(node)
            if (gate := circuit.gates[node]) and gate[0]:
                stack += gate[1]
            elif gate:
                open_choices.append((len(gate[1]), node, gate[1]))
    kept: dict[int, frozenset[int]] = {}
    for _, node, options in sorted(open_choices):
        if not options & forced and not any(other <= options for other in kept.values()):
            kept[node] = options
    return forced, list(kept)
