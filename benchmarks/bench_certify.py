"""Certification: how it scales, and how tight its bounds are.

Scaling: a ring of rooms drawn from the paper's distributions, in three groups of the paper's proportions,
gain 2.5, box 16..22, nominal "network". The time is that of `certify` with both certificates, the best
of three after a first call has derived the equations. Memory is the peak of a process of its own. The
worst-corner error is the steady error at the eight corners of the box, by a direct sparse solve.

Tightness: the bound of each bundled model, without initial error, over the error of `stress`'s run.
"""

import itertools
import runpy

import networkx as nx
import numpy as np
from harness import DATA, ROOT, has_data, isolated, table, timed, verdict
from scipy import sparse
from scipy.sparse.linalg import splu

import symabs as sa


def model(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


def certify_ring(count):
    rooms = model("rooms")
    losses, heaters, _ = rooms["drawn"](count, 0)
    network = sa.Network(rooms["ROOM"], nx.cycle_graph(count), parameters={"a": losses, "b": heaters})
    groups = dict(zip("nms", np.split(np.arange(count), [count // 5, count * 2 // 3]), strict=True))
    abstraction = sa.aggregate(network, groups, nominal="network")

    def work():
        certificate = sa.certify(abstraction, operating={"x": (16, 22), "u": (0, 5)}, gain=2.5)
        return certificate.bound, certificate.quadratic.bound

    work()
    seconds, bounds = timed(work, repeats=3)
    corners = np.array(list(itertools.product((16, 22), repeat=3))).T
    drift = (losses - losses.mean())[:, None] * (10 - corners[abstraction.partition.labels])
    drift += abstraction.partition.residual_matrix @ corners / 20
    steady = splu(sparse.csc_array(sparse.diags_array(losses + 2.5) - network.coupling / 20)).solve(drift)
    return seconds, *bounds, abs(steady).max()


def tightness():
    cases = [("rooms", "rooms", {"initial_temperature": 18}, 1.1), ("generated building", "building", {}, 1.1)]
    if has_data("the hotel and the school"):
        for title, name in (("hotel", "small_hotel"), ("school", "secondary_school")):
            files = {part: DATA / "buildings" / f"{name}_{part}.csv" for part in ("zones", "walls")}
            cases.append((title, "building", files, 1.1))
    cases += [("platoon", "platoon", {}, 3), ("cells", "cells", {}, 3), ("generated grid", "grid", {}, None)]
    for title, name, settings, target in cases:
        certificate = model(name)["build"](**settings).certificate
        found = sa.stress(certificate)
        goal = f"≤ {target}: {verdict(1 / found.share <= target)}" if target else "none"
        yield title, certificate.bound, found.max_error, f"{1 / found.share:.3f}", goal


if __name__ == "__main__":
    (small, small_memory), (large, memory) = isolated(certify_ring, 10_000), isolated(certify_ring, 100_000)
    table(
        "Certifying a ring of rooms",
        ["rooms", "seconds", "bound", "quadratic bound", "worst-corner error", "peak GB"],
        [("10,000", *small, small_memory), ("100,000", *large, memory)],
    )
    growth, excess = large[0] / small[0], large[1] / large[3]
    table(
        "Targets at 100,000 rooms",
        ["figure", "measured", "target"],
        [
            ("time over that at 10,000", growth, f"≤ 12: {verdict(growth <= 12)}"),
            ("peak GB", memory, f"< 2: {verdict(memory < 2)}"),
            ("bound over worst-corner error", f"{excess:.3f}", f"≤ 1.05: {verdict(excess <= 1.05)}"),
        ],
    )
    table("Tightness", ["model", "bound", "stress error", "ratio", "target"], tightness())
