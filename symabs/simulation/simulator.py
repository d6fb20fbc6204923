"""`simulate`: from its subject and arguments to a Run."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from symabs._values import Floats, listing
from symabs.certification.base import Certificate
from symabs.certification.refinement import ROLES, Refinement, open_loop
from symabs.errors import InputError, ModelError, SimulationError
from symabs.model import Agent, Network
from symabs.simulation.arguments import Quantity, named, read_initial, small_start, unlimited
from symabs.simulation.driver import Driver
from symabs.simulation.equations import Key, Steering
from symabs.simulation.profiles import Profile
from symabs.simulation.run import Run
from symabs.simulation.schedule import Schedule, make_schedule


def simulate(
    subject: Any,
    *,
    initial: Any,
    duration: float,
    step: float | None = None,
    inputs: Any = None,
    signals: Any = None,
    disturbances: Any = None,
) -> Run:
    """Simulate every real agent of a controller, a certificate, a Network or a lone Agent.

    `initial` maps each state to a number, a sequence in the agents' order, or a mapping by agent name.
    Groups start at their members' mean. `step` is the sampling of the result, and has no bearing on its
    accuracy.

    `signals` maps each signal to a number or a function of t. `disturbances` and `inputs` take values
    as `initial` does, or functions of t that return them. With a certificate, `inputs` has one value
    per group and drives the groups open loop; a controller sets them itself. An input that is left out
    is 0, and a disturbance the middle of its range. A function may have steps and kinks anywhere.

    Whatever a certificate assumes of these arguments is checked. If the groups later leave its operating
    region, the run goes on with a warning, and `Run.covered_until` has the time.
    """
    controller = subject if hasattr(subject, "input_law") else None
    system = controller.subject if controller else subject
    certificate = system if isinstance(system, Certificate) else None
    loop = _refinement(system)
    if controller and inputs is not None:
        raise InputError("A controller sets the inputs itself. Leave out `inputs`, or simulate `controller.subject`.")

    values = len(loop.agents) * sum(len(loop.names[role]) for role in (*ROLES, "disturbances"))
    schedule = make_schedule(duration, step, controller.step if controller else None, certificate is not None, values)
    states = read_initial(loop, initial)
    small = small_start(loop, states, certificate.region) if certificate else np.zeros(0)
    profiles, forecasts = _signals(loop, certificate, controller, signals, schedule)
    profiles |= _disturbances(loop, certificate, disturbances, schedule)
    steering = planner = None
    if controller:
        steering = Steering(controller.input_law, tuple(signal.name for signal in controller.model.signals))
        planner = controller.start({name: forecasts[name] for name in controller.signal_names}, schedule.times[-1])
    else:
        profiles |= _inputs(loop, certificate, inputs, schedule)

    driver = Driver(loop, schedule, profiles, certificate.region if certificate else None, steering)

    def result(**verdict: Any) -> Run:
        notes = tuple(driver.notes)
        return driver.recorder.run(subject, certificate, covered_until=driver.covered_until, notes=notes, **verdict)

    try:
        driver.march(np.concatenate([states.ravel()[loop.positions("states")], small]), planner)
    except SimulationError as error:
        error.run = result()
        raise
    for note in driver.notes:
        warnings.warn(note, stacklevel=2)
    if controller is None:
        return result()
    verdict = driver.recorder.judge(controller)
    return result(satisfied=verdict.satisfied, robustness=verdict.robustness)


def _refinement(system: Any) -> Refinement:
    if isinstance(system, Certificate):
        return system.refinement
    if isinstance(system, Network):
        return open_loop(system)
    if not isinstance(system, Agent):
        raise InputError(
            f"simulate needs a controller, a certificate, a Network or an Agent first, not {type(system).__name__}."
        )
    if system.parameters:
        raise ModelError(
            f"Missing parameter {listing(system.parameters)}. Put numbers in the Agent's equations, or simulate "
            "Network(agent, [[0]], parameters=...)."
        )
    return open_loop(Network(system, [[0.0]]))


def _signals(
    loop: Refinement, certificate: Certificate | None, controller: Any, signals: Any, schedule: Schedule
) -> tuple[dict[Key, Profile], dict[str, Callable[[float], float]]]:
    """The profiles, and each signal as a planner sees it: it may look past the end, where no range applies."""
    ranges = dict.fromkeys(loop.names["signals"], (-np.inf, np.inf))
    ranges |= dict.fromkeys(controller.signal_names if controller else (), (-np.inf, np.inf))
    if certificate:
        ranges |= dict(zip(map(str, certificate.reduced.signals), map(tuple, certificate.region.signals), strict=True))
    given = named(signals, list(ranges), "signals")
    if missing := [name for name in ranges if name not in given]:
        raise InputError(
            f"Missing signal {listing(missing)}. Give a number or a function of t, as in signals={{{missing[0]!r}: 0}}."
        )
    profiles, forecasts = {}, {}
    for name, (low, high) in ranges.items():
        advice = "Change the signal, or widen its range and certify again."
        quantity = Quantity(f"The signal {name}", "", (), np.array([low]), np.array([high]), advice)
        profiles["signals", name] = quantity.profile(given[name], schedule.probes(1))
        forecasts[name] = _forecast(
            Quantity(quantity.what, "", (), *unlimited((quantity.low, quantity.high))), given[name]
        )
    return profiles, forecasts


def _forecast(quantity: Quantity, value: Any) -> Callable[[float], float]:
    function = quantity.function(value) or (lambda time: quantity.read(value))
    return lambda time: float(function(float(time))[0])


def _disturbances(
    loop: Refinement, certificate: Certificate | None, disturbances: Any, schedule: Schedule
) -> dict[Key, Profile]:
    given = named(disturbances, loop.names["disturbances"], "disturbances")
    profiles = {}
    for name in loop.names["disturbances"]:
        low, high = loop.ranges("disturbances", name)
        bounded = np.isfinite(low) & np.isfinite(high)
        middle = np.where(bounded, (np.where(bounded, low, 0) + high) / 2, np.clip(0, low, high))
        ranges = (low, high) if certificate else unlimited((low, high))
        advice = "Change it, or widen its `limits` and certify again."
        quantity = Quantity(f"The disturbance {name}", "agent", loop.agents, *ranges, advice)
        profiles["disturbances", name] = quantity.profile(given.get(name, middle), schedule.probes(len(low)))
    return profiles


def _inputs(loop: Refinement, certificate: Certificate | None, inputs: Any, schedule: Schedule) -> dict[Key, Profile]:
    """The groups' inputs with a certificate, else the agents' own."""
    ranges: Mapping[str, tuple[Floats, Floats]]
    if certificate and loop.guide:
        table, noun, owners = loop.guide.layout["inputs"], "group", loop.guide.groups
        low, high = table.spread(certificate.region.inputs.reshape(-1, 2).T)
        ranges = {name: (low[:, i], high[:, i]) for i, name in enumerate(table.names) if table.index[:, i].max() >= 0}
    else:
        noun, owners = "agent", loop.agents
        ranges = {name: unlimited(loop.ranges("inputs", name)) for name in loop.names["inputs"]}
    given = named(inputs, list(ranges), "inputs")
    profiles = {}
    for name, (low, high) in ranges.items():
        advice = "Change it" if name in given else "An input that is left out is 0. Give it in `inputs`"
        advice += ", or certify again with a wider `operating`."
        quantity = Quantity(f"The input {name}", noun, owners, low, high, advice)
        profiles["inputs", name] = quantity.profile(given.get(name, 0.0), schedule.probes(len(owners)))
    return profiles
