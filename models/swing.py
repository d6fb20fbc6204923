"""The frequency at every bus of a power grid through a step in load, controlled area by area.

The linearised swing equations, with time in seconds, frequency f in Hz from 60, the angle in radians, and
power per unit of 100 MW:

    angle' = 2π f,    inertia f' = u + w − damping f − demand (load + noise),    w = −Laplacian(1/x) angle

The grid's files give the branches' susceptances 1/x, and each bus's area and demand. They hold no dynamics, so
everything else is assumed: the inertia and the damping, both spread evenly over the buses; a fast reserve u,
such as a battery, at every bus; the step `load`, which all buses share; and each bus's own unknown `noise`.
Voltages are 1, lines have no losses, angles are small, and the grid starts at rest.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import sympy as sp

import symabs as sa

NOMINAL_HZ, BASE_MW = 60, 100
angle, f, u, w, load, noise, inertia, damping, demand = sp.symbols("angle f u w load noise inertia damping demand")


@dataclass(frozen=True)
class Grid:
    """`branches` is a coupling of the buses, in the order of `buses`, with the susceptances as weights."""

    buses: tuple[str, ...]
    areas: tuple[str, ...]
    demand_mw: np.ndarray
    branches: Any


def build(
    buses: Path | None = None,
    edges: Path | None = None,
    areas: int = 3,
    seed: int = 0,
    inertia_constant: float = 5,
    response: float = 10,
    load_step: float = 0.05,
    load_noise: float = 0.005,
    reserve: float = 0.1,
    bus_limit: float = 100,
    max_gain: float = 20,
    band: float = 0.2,
    settled_band: float = 0.1,
    duration: float = 6,
) -> sa.Study:
    """The load rises by the share `load_step` after one second, unannounced.

    `buses` has the columns bus, area and pd_mw, and `edges` has from, to and susceptance. Without them, a grid
    of `areas` areas is generated. Every bus must stay within `band` Hz, and within `settled_band` from the third
    second on. `inertia_constant` is H in seconds, and `response` the share by which the net demand changes per
    share of frequency. `reserve` is the share of the whole demand that the areas can command together.
    No bus is ever asked for more than `bus_limit`, even if the areas command a swing at the grid's resonance.
    """
    if (buses is None) != (edges is None):
        raise sa.InputError("Set both buses and edges, or neither.")
    if min(inertia_constant, response, reserve, bus_limit, band, settled_band) <= 0 or min(load_step, load_noise) < 0:
        raise sa.InputError(
            "inertia_constant, response, reserve, bus_limit and the bands must be above 0; "
            "load_step and load_noise at least 0."
        )
    grid = generated(areas, seed) if buses is None or edges is None else tabulated(buses, edges)
    mean = grid.demand_mw.mean() / BASE_MW
    bus = sa.Agent(
        {angle: 2 * sp.pi * f, f: (u + w - damping * f - demand * (load + noise)) / inertia},
        inputs=[u],
        coupled={w: angle},
        outputs=[f],
        signals=[load],
        disturbances=[noise],
        limits={u: (-bus_limit, bus_limit), load: (0, load_step), noise: (-load_noise, load_noise)},
    )
    parameters = {
        inertia: 2 * inertia_constant * mean / NOMINAL_HZ,
        damping: response * mean / NOMINAL_HZ,
        demand: grid.demand_mw / BASE_MW,
    }
    groups: dict[str, list[str]] = {}
    for area, name in sorted(zip(grid.areas, grid.buses, strict=True), key=lambda pair: pair[0]):
        groups.setdefault("area" + "".join(c if c.isalnum() else "_" for c in area), []).append(name)
    network = sa.Network(bus, grid.branches, parameters=parameters)
    certificate = sa.abstract_linear(network, partition=groups, input_bound=reserve * mean, max_gain=max_gain)

    def within(limit: float) -> str:
        return " and ".join(f"abs({name}.f) <= {limit}" for name in groups)

    specification = f"always ({within(band)}) and always[3,inf] ({within(settled_band)})"
    phases = np.random.default_rng(abs(seed)).uniform(0, 2 * math.pi, len(network))
    return sa.Study(
        sa.synthesize(certificate, specification, step=0.05, horizon=20),
        title=f"A grid of {len(network)} buses in {len(groups)} areas",
        units={f: "Hz", angle: "rad", u: "100 MW"},
        time_unit="s",
        initial={angle: 0, f: 0},
        duration=duration,
        signals={load: lambda t: load_step * (t >= 1)},
        disturbances={noise: lambda t: load_noise * np.sin(3 * t + phases)},
    )


def generated(areas: int, seed: int) -> Grid:
    """Areas of ten buses, each a ring with two chords, with one weaker line to the next area."""
    if areas < 1 or seed < 0:
        raise sa.InputError("areas must be at least 1, and seed at least 0.")
    random, graph = np.random.default_rng(seed), nx.Graph()
    names = tuple(str(number + 1) for number in range(10 * areas))
    graph.add_nodes_from(names)
    for first in range(0, len(names), 10):
        for a, b in [*((i, (i + 1) % 10) for i in range(10)), (0, 5), (2, 7)]:
            graph.add_edge(names[first + a], names[first + b], weight=random.uniform(40, 120))
        if areas > 1:
            graph.add_edge(names[first + 8], names[(first + 13) % len(names)], weight=random.uniform(15, 30))
    loads = random.uniform(50, 400, len(names)) * (np.arange(len(names)) % 3 > 0)
    return Grid(names, tuple(str(index // 10 + 1) for index in range(len(names))), loads, graph)


def tabulated(buses: Path, edges: Path) -> Grid:
    """A grid from its two tables. Parallel branches add up."""
    table = sa.read_table(buses)
    names, loads = table.names("bus", unique=True), table.numbers("pd_mw")
    if not loads.sum() > 0:
        raise sa.InputError(f"{buses} lists no demand: its column pd_mw must add up to more than 0.")
    branches = sa.read_coupling(edges, ends=("from", "to"), weight="susceptance", agents=names, both_ways="add")
    return Grid(names, table.names("area"), loads, branches)
