"""A closed loop as one CasADi graph over columns of agents. Its size does not depend on their number."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp
from scipy import sparse

from symabs._values import Floats
from symabs.certification.refinement import Block, Refinement
from symabs.compiler import casadi_expressions

# A role ("signals", "inputs" or "disturbances") and a name.
Key = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Steering:
    """A controller's `law`: (its model's states, a command, the values of `signals`) -> its model's inputs."""

    law: Any
    signals: tuple[str, ...]


class Buffered:
    """A CasADi function called on NumPy arrays without copies. Results are flat, column by column."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()

    def __call__(self, *arguments: Floats) -> list[Floats]:
        held = [np.require(argument, float, ["C", "W"]) for argument in arguments]
        results = [np.empty(self._function.nnz_out(i)) for i in range(self._function.n_out())]
        for setter, arrays in ((self._buffer.set_arg, held), (self._buffer.set_res, results)):
            for i, array in enumerate(arrays):
                if array.size:
                    setter(i, array.data)
        self._evaluate()
        if self._buffer.ret():
            raise RuntimeError(f"{self._function.name()} failed")
        return results


@dataclass(frozen=True, eq=False)
class Equations:
    """Two functions of (state, command, one column per profile).

    The state holds the real states in the order of `Refinement.positions`, then the small model's.
    `derivative` gives its rate of change. `observe` gives the real inputs and outputs in that order too,
    then the small model's inputs and outputs.
    """

    derivative: Any
    observe: Any


def build_equations(loop: Refinement, widths: Mapping[Key, int], steering: Steering | None) -> Equations:
    """`widths` has each profile's number of values: one for all, or one per agent or group."""
    state = ca.MX.sym("state", loop.size)
    command = ca.MX.sym("command", steering.law.nnz_in(1) if steering else 0)
    given = {key: ca.MX.sym(f"given{i}", width) for i, (key, width) in enumerate(widths.items())}
    sizes = [len(block.members) for block in loop.blocks for _ in block.agent.states]
    *columns, small_state = ca.vertsplit(state, [0, *np.cumsum(sizes).tolist(), loop.size])

    steered = None
    if steering:
        signals = _stack([given["signals", name] for name in steering.signals])
        steered = steering.law(small_state if loop.guide else state, command, signals)
    small_inputs, small_rates, small_outputs, shared = _small_model(loop, small_state, steered, given)

    remaining = iter(columns)
    known = [{x: next(remaining) for x in b.agent.states} | _constants(b) for b in loop.blocks]
    sent = _stack([_columns(b.sends, values, b) for b, values in zip(loop.blocks, known, strict=True)])
    rates, inputs, outputs = [], [], []
    for block, values in zip(loop.blocks, known, strict=True):
        agent = block.agent
        values |= {d: _of_members(given["disturbances", d.name], block) for d in agent.disturbances}
        for matrices, source in ((block.from_agents, sent), (block.from_small, shared)):
            for symbol, matrix in matrices.items():
                values[symbol] = values.get(symbol, 0) + _product(matrix, source)
        for name in loop.names["signals"]:
            values.setdefault(sp.Symbol(name), given["signals", name])
        if block.interface is not None:
            values |= zip(agent.inputs, casadi_expressions(block.interface, values), strict=True)
        elif steered is not None:
            values |= {u: steered[i] for i, u in enumerate(agent.inputs)}
        else:
            values |= {u: _of_members(given["inputs", u.name], block) for u in agent.inputs}
        rates.append(_columns(block.derivatives, values, block))
        inputs.append(_columns(agent.inputs, values, block))
        outputs.append(_columns(agent.outputs.values(), values, block))

    arguments = [state, command, *given.values()]
    observed = [_stack(inputs), _stack(outputs), small_inputs, small_outputs]
    return Equations(
        ca.Function("derivative", arguments, [_stack([*rates, small_rates])]),
        ca.Function("observe", arguments, [ca.densify(column) for column in observed]),
    )


def _small_model(loop: Refinement, state: Any, inputs: Any, given: Mapping[Key, Any]) -> list[Any]:
    """Its inputs, derivatives, outputs and shared values. The inputs are open loop if `inputs` is None."""
    if loop.guide is None:
        return [ca.MX(0, 1)] * 4
    model, table = loop.guide.model, loop.guide.layout["inputs"]
    if inputs is None:
        scalars = {}
        for group, column in np.argwhere(table.index >= 0).tolist():
            values = given["inputs", table.names[column]]
            scalars[table.index[group, column]] = values[group if values.numel() > 1 else 0]
        inputs = _stack([scalars[i] for i in range(len(model.inputs))])
    roles = (model.states, model.inputs, model.signals)
    arguments = [ca.SX.sym("v", len(variables)) for variables in roles]
    symbols = {
        v: column[i] for variables, column in zip(roles, arguments, strict=True) for i, v in enumerate(variables)
    }
    results = [
        ca.densify(ca.vertcat(ca.SX(0, 1), *casadi_expressions(expressions, symbols)))
        for expressions in (model.dynamics.values(), model.outputs.values(), loop.guide.shared)
    ]
    signals = _stack([given["signals", s.name] for s in model.signals])
    return [inputs, *ca.Function("small", arguments, results)(state, inputs, signals)]


def _stack(columns: list[Any]) -> Any:
    return ca.vertcat(ca.MX(0, 1), *columns)


def _constants(block: Block) -> dict[sp.Symbol, Any]:
    arrays = {symbol: np.ravel(values).astype(float) for symbol, values in block.constants.items()}
    return {symbol: ca.MX(ca.DM(a[:1] if (a == a[0]).all() else a)) for symbol, a in arrays.items()}


def _columns(expressions: Any, values: Mapping[sp.Symbol, Any], block: Block) -> Any:
    """Each expression for every member, one below the other."""
    columns = [ca.densify(ca.MX(column)) for column in casadi_expressions(expressions, values)]
    count = len(block.members)
    return _stack([column if column.numel() == count else column * ca.MX.ones(count) for column in columns])


def _of_members(column: Any, block: Block) -> Any:
    whole = column.numel() == 1 or np.array_equal(block.members, np.arange(column.numel()))
    return column if whole else column[block.members.tolist()]


def _product(matrix: sparse.csr_array, column: Any) -> Any:
    if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():
        return column[matrix.indices.tolist()]
    table = sparse.csc_array(matrix)
    table.sum_duplicates()
    pattern = ca.Sparsity(*table.shape, table.indptr.tolist(), table.indices.tolist())
    return ca.mac(ca.MX(ca.DM(pattern, ca.DM(table.data))), column, ca.MX.zeros(table.shape[0]))
