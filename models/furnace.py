"""A tunnel furnace whose three zones have 2, 5 and 3 states, each zone with an abstraction of its own.

A zone is a chain of layers, from the heater inwards to the load. The load radiates heat away and trades heat
with the neighbouring zones' loads. Time is in minutes, temperature in °C, capacity in kJ/K and power in kJ/min.
The numbers are invented.
"""

from itertools import pairwise

import networkx as nx
import sympy as sp

import symabs as sa

T, wall, lag, u, w = sp.symbols("T wall lag u w")

# Each layer's capacity. The firing zone also has a wall, which is too loosely attached to be lumped with the rest.
LAYERS = {"drying": (4, 6), "firing": (3, 3, 2, 4), "cooling": (3, 2, 5)}
WALL, WALL_CONDUCTANCE = 4, 16
AMBIENT, MIDDLE = 20, sp.Integer(180)
TARGETS = "drying.T >= 150 and firing.T >= 240 and cooling.T >= 120 and cooling.T <= 160"


def loss(temperature: sp.Expr) -> sp.Expr:
    """What a load gives off by convection and by radiation."""
    return (temperature - AMBIENT) / 5 + ((temperature + 273) ** 4 - (AMBIENT + 273) ** 4) / 2_000_000_000


def zone(name: str, conductance: float, gain: float, initial_error: float) -> sa.Subsystem:
    """The layers of one zone, and their abstraction: one linear lump, beside the wall if there is one."""
    capacities = LAYERS[name]
    layers = [*sp.symbols(f"layer:{len(capacities) - 1}"), T]
    heat = dict.fromkeys(layers, sp.S.Zero)
    for outer, inner in pairwise(layers):
        heat[outer] -= conductance * (outer - inner)
        heat[inner] += conductance * (outer - inner)
    heat[layers[0]] += u
    heat[T] += w - loss(T)
    tangent = loss(MIDDLE) + loss(T).diff(T).subs(T, MIDDLE) * (T - MIDDLE)
    lump = u + w - tangent
    operating, lift = {T: (100, 260), u: (0, 300)}, dict.fromkeys(layers, T)
    rates, lumped = {}, {T: lump / sum(capacities)}
    if name == "firing":
        # The abstraction's second state is how far the wall lags behind the lump.
        heat[layers[0]] -= WALL_CONDUCTANCE * (layers[0] - wall)
        rates[wall], lift[wall], operating[lag] = WALL_CONDUCTANCE * (layers[0] - wall) / WALL, T - lag, (-5, 5)
        lumped[T] = (lump - WALL_CONDUCTANCE * lag) / sum(capacities)
        lumped[lag] = lumped[T] - WALL_CONDUCTANCE * lag / WALL
    rates |= {layer: heat[layer] / capacity for layer, capacity in zip(layers, capacities, strict=True)}
    return sa.Subsystem(
        sa.Agent(rates, inputs=[u], coupled={w: T}, outputs=[T]),
        sa.Agent(lumped, inputs=[u], coupled={w: T}, outputs=[T]),
        lift=lift,
        operating=operating,
        gain=gain,
        initial_error=initial_error,
    )


def build(
    conductance: float = 400, exchange: float = 0.3, gain: float = 40, initial_error: float = 0, duration: float = 40
) -> sa.Study:
    """Heat the zones from 110 °C to their targets.

    `conductance` is between neighbouring layers and `exchange` between neighbouring zones, in kJ/(K min).
    """
    zones = {name: zone(name, conductance, gain, initial_error) for name in LAYERS}
    certificate = sa.compose(zones, -exchange * nx.laplacian_matrix(nx.path_graph(len(zones))))
    states = {state for subsystem in zones.values() for state in subsystem.system.states}
    return sa.Study(
        sa.synthesize(certificate, f"eventually[0,25] always ({TARGETS})", step=1, horizon=30),
        title="A furnace of three unlike zones",
        units={T: "°C", u: "kJ/min"},
        time_unit="min",
        initial=dict.fromkeys(states, 110),
        duration=duration,
    )
