"""Vehicles of differing mass in a line, which speed up together and keep their gaps.

Time is in seconds. A vehicle's state is its position p, counted from its own place in the formation, and its
speed v. Its one input is the traction force u, in kN. It feels quadratic drag and gusts, and its cruise control
pulls it towards its two neighbours' positions. The parameters are assumed, in the range of passenger cars.
"""

import networkx as nx
import numpy as np
import sympy as sp

import symabs as sa

p, v, u, w, mass, drag, gust = sp.symbols("p v u w mass drag gust")
VEHICLE = sa.Agent(
    {p: v, v: (u - drag * v**2 + w / 10 + gust) / mass},
    inputs=[u],
    coupled={w: p},
    disturbances=[gust],
    limits={v: (0, 45), u: (-8, 8), gust: (-0.05, 0.05)},
)


def build(vehicles: int = 24, gain: float = 1.0, seed: int = 0) -> sa.Study:
    """Three groups go from 20 m/s to between 25 and 27 m/s within 15 s. Masses are in tonnes."""
    if vehicles < 3 or seed < 0:
        raise sa.InputError("vehicles must be at least 3, and seed at least 0.")
    random = np.random.default_rng(seed)
    parameters = {mass: random.uniform(1.2, 1.9, vehicles), drag: random.uniform(3.5e-4, 5e-4, vehicles)}
    network = sa.Network(VEHICLE, nx.path_graph(vehicles), parameters=parameters)
    groups = dict(zip(("front", "middle", "rear"), np.array_split(np.arange(vehicles), 3), strict=True))
    certificate = sa.certify(
        sa.aggregate(network, groups), operating={v: (15, 30), u: (-2, 2)}, spread={p: 3}, gain=gain
    )
    cruising = " and ".join(f"25 <= {group}.v <= 27" for group in groups)
    gaps = "abs(front.p - middle.p) <= 2 and abs(middle.p - rear.p) <= 2"
    phases = random.uniform(0, 2 * np.pi, vehicles)
    return sa.Study(
        sa.synthesize(certificate, f"always ({gaps}) and always[15,inf] ({cruising})", step=1, horizon=16),
        title=f"A platoon of {vehicles} vehicles",
        units={p: "m", v: "m/s", u: "kN", gust: "kN"},
        time_unit="s",
        initial={p: 0, v: 20},
        duration=25,
        disturbances={gust: lambda t: 0.05 * np.sin(t / 2 + phases)},
    )
