"""`synthesize`, and the controller that it returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from symabs._values import Floats, FrozenMap, frozen, listing, number, suggest
from symabs.certification.base import Certificate, Region
from symabs.compiler import to_casadi
from symabs.errors import InputError, ModelError, SpecificationError
from symabs.logic import formulas as f
from symabs.logic.affine import Linear, linear_predicate, pieces
from symabs.logic.monitoring import Verdict, common_length, evaluate, read_trace
from symabs.logic.normal import Gate, Sweep, nodes, normal_form
from symabs.logic.parser import formula, term
from symabs.model import Agent
from symabs.model.symbols import by_name, entries, name_of
from symabs.synthesis.conditions import Condition, Conditions
from symabs.synthesis.planner import MAX_STEPS, Planner
from symabs.synthesis.plant import Plant, linear_plant
from symabs.synthesis.signals import Signals

if TYPE_CHECKING:
    import casadi


@dataclass(frozen=True, eq=False)
class Problem:
    """What every plan shares. `demand` is the formula's normal form over conditions; `box` bounds (x, q)."""

    plant: Plant
    demand: Any
    texts: tuple[str, ...]
    region: tuple[Condition, ...]
    box: Floats
    cost: tuple[tuple[Condition, ...], ...]
    signal_ranges: Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A receding-horizon controller of the small model `model`, for the formula `specification`.

    As long as its planner raises no error, the formula is not broken by any real agent at any time, between
    samples too, and the small model keeps to its region. docs/specifications.md gives the assumptions.
    """

    subject: Certificate | Agent
    model: Agent
    specification: f.Formula
    step: float
    horizon: int
    signal_names: tuple[str, ...]
    forecast: tuple[str, ...]
    signal_rates: Mapping[str, float]
    _problem: Problem = field(kw_only=True)

    @property
    def input_law(self) -> "casadi.Function":
        """(state, command, values of `model.signals`) to the model's inputs. It acts throughout the step."""
        model = self.model
        inputs = [u / scale for u, scale in zip(model.inputs, self._problem.plant.scales, strict=True)]
        return to_casadi(inputs, [model.states, model.inputs, model.signals], name="input_law")

    def start(self, signals: Any, duration: float) -> Planner:
        """A planner for one run. `signals` maps each of `signal_names` to a function of time, or to a constant."""
        duration = number(duration, "duration", above=0)
        given = by_name(signals, self.signal_names, "signals")
        for name in self.signal_names:
            if name not in given:
                known = (*self.model.outputs, *given)
                hint = "" if sp.Symbol(name) in self.model.signals else f" If it is no signal: {suggest(name, known)}"
                raise InputError(f"signals lacks {name!r}, which the controller needs.{hint}")
        functions = {name: value if callable(value) else lambda _, v=value: v for name, value in given.items()}
        ranges = self._problem.signal_ranges
        return Planner(self, Signals(functions, ranges, self.signal_rates, self.forecast, self.step, duration))

    def judge(self, time: Any, lowest: Any, highest: Any, signals: Any) -> Verdict:
        """The monitor's verdict for the real agents, on a uniform grid of times.

        `lowest` and `highest` map the small model's names to the least and greatest value of the agents that
        each stands for. Every predicate is taken at its worst over those.
        """
        times = read_trace({"time": time}, ["time"], "The grid")["time"]
        step = float(times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else self.step
        if step <= 0 or not np.allclose(np.diff(times), step, rtol=1e-6, atol=0):
            raise InputError("time must rise in equal steps.")
        names = self.specification.names
        outside = read_trace(signals or {}, [name for name in names if name in self.signal_names], "signals")
        own = [name for name in names if name not in outside]
        low, high = read_trace(lowest, own, "lowest") | outside, read_trace(highest, own, "highest") | outside
        length = common_length([times, *low.values(), *high.values()])

        def slack(piece: Linear) -> tuple[Floats, bool]:
            worst = (float(weight) * (low if weight > 0 else high)[name] for name, weight in piece.weights.items())
            return sum(worst, np.full(length, float(piece.constant))), piece.strict

        return evaluate(normal_form(self.specification, linear_predicate), slack, outside, length, step)

    def targets(self) -> Mapping[str, tuple[float, ...]]:
        """The constant thresholds that the formula puts on single variables, in rising order."""
        found: dict[str, set[float]] = {}
        for piece in nodes(normal_form(self.specification, linear_predicate)):
            if isinstance(piece, Linear) and len(piece.weights) == 1:
                [(name, weight)] = piece.weights.items()
                if name not in self.signal_names:
                    found.setdefault(name, set()).add(float(-piece.constant / weight))
        return FrozenMap({name: tuple(sorted(values)) for name, values in found.items()})

    def __repr__(self) -> str:
        return f"Controller({str(self.specification)!r}, step={self.step:g}, horizon={self.horizon})"


def synthesize(
    subject: Certificate | Agent,
    spec: Any,
    *,
    step: float,
    horizon: int,
    cost: Any = "effort",
    forecast: Any = (),
    signal_rates: Any = None,
) -> Controller:
    """A controller that makes a formula hold for every real agent of a certificate, or for a lone Agent.

    It plans `horizon` steps of length `step` ahead, and further where a deadline lies further. `cost` is
    "effort" (the sum of the inputs' magnitudes) or a convex piecewise-linear term that each step pays.
    Signals are measured; those named in `forecast` (or all, with True) are also previewed. `signal_rates`
    maps a signal to the most that it changes per unit of time, which narrows the margin that covers it.
    """
    model, region = _small_model(subject)
    spec, step = formula(spec), number(step, "step", above=0)
    steps = number(horizon, "horizon", at_least=1)
    if steps != int(steps) or steps > MAX_STEPS:
        raise InputError(f"horizon counts steps, so it must be a whole number up to {MAX_STEPS}, not {steps:g}.")
    certified = isinstance(subject, Certificate)
    names = _signal_names(model, spec, certified)
    if isinstance(forecast, bool):
        forecast = names if forecast else ()
    previewed = entries(sorted(forecast, key=str) if isinstance(forecast, set | frozenset) else forecast)
    forecast = tuple(by_name(dict.fromkeys(map(name_of, previewed)), names, "forecast"))
    rates = by_name(signal_rates, names, "signal_rates")
    rates = {name: number(rate, f"The rate of {name}", at_least=0) for name, rate in rates.items()}
    ranges = {s.name: (low, high) for s, (low, high) in zip(model.signals, region.signals.tolist(), strict=True)}
    for name, (low, high) in ranges.items():
        if math.isinf(high - low) and name not in rates:
            raise ModelError(
                f"The signal {name} may do anything between two samples. Give it `limits` in the Agent, or its "
                f"greatest rate of change in signal_rates."
            )
    plant = linear_plant(model, region.states, step)
    conditions = Conditions(model, plant)
    demand = _with_conditions(normal_form(spec, linear_predicate), conditions)
    problem = Problem(
        plant,
        demand,
        tuple(dict.fromkeys(node.text for node in nodes(demand) if isinstance(node, Condition))),
        conditions.region(region, "operating region" if certified else "limits"),
        _box(model, plant, region),
        _cost(cost, conditions, names),
        FrozenMap(ranges),
    )
    return Controller(subject, model, spec, step, int(steps), names, forecast, FrozenMap(rates), _problem=problem)


def _small_model(subject: Any) -> tuple[Agent, Region]:
    if isinstance(subject, Certificate):
        return subject.reduced, subject.region
    if not isinstance(subject, Agent):
        raise InputError(f"synthesize needs a certificate (from certify) or an Agent, not {type(subject).__name__}.")
    extras = {"parameters": subject.parameters, "coupled inputs": subject.coupled, "disturbances": subject.disturbances}
    for what, symbols in extras.items():
        if symbols:
            raise ModelError(
                f"A lone Agent can't have {what} ({listing(symbols)}). Put numbers in their place, or build a "
                "Network and certify it."
            )
    states, inputs, signals = (
        np.array([subject.range_of(v) for v in variables]).reshape(-1, 2)
        for variables in (subject.states, subject.inputs, subject.signals)
    )
    return subject, Region(states, inputs, signals, np.zeros((0, len(states))), np.zeros(0), ())


def _signal_names(model: Agent, spec: f.Formula, certified: bool) -> tuple[str, ...]:
    """The model's signals, and then the formula's names that are not the model's."""
    own = [*model.outputs, *(v.name for v in (*model.states, *model.inputs))]
    declared = [signal.name for signal in model.signals]
    for node in spec.walk():
        if isinstance(node, f.Flag) and node.name in own:
            raise SpecificationError(f"{node} is a number, not true or false. Compare it, as in `{node} >= 0`.")
    for name in spec.names:
        if name in own and certified and name not in model.outputs:
            raise SpecificationError(
                f"The formula names {name}, but the certificate bounds only the outputs ({listing(model.outputs)}). "
                "Make a state an output of the Agent; limit an input through `operating`."
            )
        if name not in own and name not in declared:
            members = [output for output in own if output.endswith(f".{name}")]
            if members or "." in name:
                hint = f"Name its group, as in {f.quoted(members[0])}." if members else suggest(name, model.outputs)
                raise SpecificationError(f"The formula names {name!r}, which the model does not have. {hint}")
    if not set(spec.names) & set(own):
        hint = f" {suggest(spec.names[-1], model.outputs)}" if spec.names else ""
        raise SpecificationError(f"The formula `{spec}` names no variable of the model.{hint}")
    return tuple(dict.fromkeys([*declared, *(name for name in spec.names if name not in own)]))


def _with_conditions(node: Any, conditions: Conditions) -> Any:
    if isinstance(node, Gate):
        return Gate(node.every, tuple(_with_conditions(operand, conditions) for operand in node.operands))
    if isinstance(node, Sweep):
        operand, guard = (_with_conditions(part, conditions) for part in (node.operand, node.guard))
        return Sweep(node.every, node.start, node.end, operand, guard)
    return conditions.predicate(node) if isinstance(node, Linear) else node


def _box(model: Agent, plant: Plant, region: Region) -> Floats:
    """The ranges of the states and the commands."""
    commands = []
    for scale, limits in zip(plant.scales, region.inputs.tolist(), strict=True):
        slopes = [float(scale.coeff(x)) for x in model.states]
        ends = [sorted(slope * end for end in box) for slope, box in zip(slopes, region.states, strict=True) if slope]
        offset = float(scale.xreplace(dict.fromkeys(model.states, sp.S.Zero)))
        corners = [u * (offset + sum(end[side] for end in ends)) if u else 0.0 for u in limits for side in (0, 1)]
        commands.append((min(corners), max(corners)))
    return frozen([*region.states, *commands])


def _cost(cost: Any, conditions: Conditions, signals: tuple[str, ...]) -> tuple[tuple[Condition, ...], ...]:
    """The cost of a step as a sum of maxima of linear pieces."""
    model = conditions.model
    if cost is None or (isinstance(cost, str) and cost == "effort"):
        addends: Any = [abs(f.Variable(u.name)) for u in model.inputs]
    else:
        if isinstance(cost, sp.Expr):
            cost = str(cost.xreplace({s: sp.Symbol(f.quoted(s.name)) for s in cost.free_symbols}))
        total = term(cost)
        known = [*model.outputs, *(v.name for v in (*model.states, *model.inputs)), *signals]
        for name in total.names:
            if name not in known:
                hint = suggest(name, ["effort", *known])
                raise InputError(f"cost must be 'effort' or a term in the model's variables, not {name!r}. {hint}")
        addends = total.arguments if isinstance(total, f.Operation) and total.operator == "+" else [total]
    result = []
    for addend in addends:
        tree = list(nodes(pieces(addend)))
        if any(isinstance(node, Gate) and node.every for node in tree):
            raise InputError(f"The cost must be convex, but `{addend}` is not.")
        linear = (Linear(n.weights, n.constant, text=str(addend)) for n in tree if isinstance(n, Linear))
        result.append(tuple(conditions.predicate(piece, nominal=True) for piece in linear))
    return tuple(result)
