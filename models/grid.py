"""A power grid of droop-controlled inverters, whose areas must settle on a scheduled flow.

Time is in seconds, angles in radians and power in per unit of 100 MW. Each bus follows

    damping · angle' = injection + u + w + fluctuation,

where w is the power that flows in over its lines, linearised in the angles, and u is its secondary control.
Only differences of angle matter, so the angles have a `spread` and no box. The lines and loads come from the
files. The damping, the fluctuation and the dispatch are assumed.
"""

from pathlib import Path

import networkx as nx
import numpy as np
import sympy as sp

import symabs as sa

angle, u, w, damping, injection, fluctuation = sp.symbols("angle u w damping injection fluctuation")
BUS = sa.Agent(
    {angle: (injection + u + w + fluctuation) / damping},
    inputs=[u],
    coupled={w: angle},
    disturbances=[fluctuation],
    limits={fluctuation: (-0.05, 0.05)},
)
SPREAD = 0.1


def build(
    edges: Path | None = None,
    buses: Path | None = None,
    size: int = 60,
    areas: int = 3,
    tolerance: float = 0.01,
    seed: int = 0,
) -> sa.Study:
    """From 1 s on, every bus of the first area leads every bus of the second by 0.03 rad or more.

    `edges` is any file that `read_coupling` takes, with susceptances as weights. `buses` has the columns
    bus, pd_mw and pg_mw. Without `edges`, a grid of `size` buses is generated. The gain is the least that
    proves `tolerance`. A line with negative reactance pushes its ends apart, and so needs a high one.
    """
    if size < 6 or areas < 2 or seed < 0:
        raise sa.InputError("size must be at least 6, areas at least 2, and seed at least 0.")
    if buses is not None and edges is None:
        raise sa.InputError("buses needs the grid's lines as well. Set edges.")
    random = np.random.default_rng(seed)
    lines = generated(size, random) if edges is None else sa.read_coupling(edges)
    injections = random.normal(0, 0.5, len(lines)) if buses is None else dispatched(buses, lines)
    parameters = {damping: random.uniform(8, 12, len(lines)), injection: injections - injections.mean()}
    network = sa.Network(BUS, lines, parameters=parameters)
    groups = sa.find_partition(network, areas, seed=seed).groups.values()
    abstraction = sa.aggregate(network, {f"area{index + 1}": members for index, members in enumerate(groups)})
    # Enough to hold any area against its own imbalance and its tie lines, and to move it within a second.
    ties = abs(abstraction.coupling).sum(axis=1).max() * SPREAD
    power = float(np.ceil(abs(abstraction.parameters["injection"]).max() + ties + 1))
    certificate = sa.certify(abstraction, operating={u: (-power, power)}, spread={angle: SPREAD}, tolerance=tolerance)
    return sa.Study(
        sa.synthesize(certificate, "always[1,inf] area1.angle - area2.angle >= 0.03", step=0.1, horizon=12),
        title=f"A droop-controlled grid of {len(network)} buses",
        units={angle: "rad", u: "pu", fluctuation: "pu"},
        time_unit="s",
        initial={angle: 0},
        duration=2,
        step=0.02,
    )


def generated(size: int, random: np.random.Generator) -> nx.Graph:
    """A ring with some shortcuts."""
    graph = nx.newman_watts_strogatz_graph(size, 2, 0.3, seed=int(random.integers(2**31)))
    nx.set_edge_attributes(graph, {edge: random.uniform(10, 40) for edge in graph.edges}, "weight")
    return graph


def dispatched(path: Path, lines: sa.Coupling) -> np.ndarray:
    """Each bus's net injection, with the generators scaled to meet the load."""
    columns = sa.read_table(path).by_agent(lines, ["pd_mw", "pg_mw"], key="bus")
    load, generation = (np.array([columns[name][bus] for bus in lines.names]) / 100 for name in ("pd_mw", "pg_mw"))
    return generation * (load.sum() / generation.sum() if generation.sum() > 0 else 0) - load
