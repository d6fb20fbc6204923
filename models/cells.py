"""A sheet of cells, each with a gene that represses itself, and whose protein diffuses between neighbours.

Time is in hours, and concentrations are in units of the repression threshold. A cell's states are its mRNA m and
its protein p. Transcription follows a Hill function of p, plus an input u such as light on an optogenetic
promoter. The cells differ in their promoter's strength. The parameters are assumed.
"""

import networkx as nx
import numpy as np
import sympy as sp

import symabs as sa

m, p, u, w, strength = sp.symbols("m p u w strength")
CELL = sa.Agent(
    {m: strength / (1 + p**2) - 2 * m + u, p: m - p + w / 20},
    inputs=[u],
    coupled={w: p},
    outputs=[p],
    limits={m: (0, None), p: (0, None)},
)


def build(rows: int = 6, columns: int = 10, gain: float = 4.0, seed: int = 0) -> sa.Study:
    """The left half of the sheet is to hold a high level of protein from hour 6 on, and the right half a low one."""
    if rows < 1 or columns < 2 or seed < 0:
        raise sa.InputError("rows must be at least 1, columns at least 2, and seed at least 0.")
    sheet = nx.grid_2d_graph(rows, columns)
    strengths = np.random.default_rng(seed).uniform(3.6, 4.4, len(sheet))
    network = sa.Network(CELL, sheet, parameters={strength: strengths})
    groups = {
        "left": [cell for cell in sheet if cell[1] < columns // 2],
        "right": [cell for cell in sheet if cell[1] >= columns // 2],
    }
    certificate = sa.certify(
        sa.aggregate(network, groups), operating={m: (0.5, 3), p: (0.8, 2.4), u: (0, 6)}, gain=gain
    )
    return sa.Study(
        sa.synthesize(certificate, "always[6,inf] (1.8 <= left.p <= 2.2 and right.p <= 1.3)", step=0.25, horizon=16),
        title=f"A sheet of {len(sheet)} cells",
        time_unit="h",
        initial={m: 1, p: 1},
        duration=10,
    )
