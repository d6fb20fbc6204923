"""Verifying a saved certificate against finding it. The target is that verifying takes no longer.

The rooms are a ring drawn from the paper's distributions, in three arcs, with gain 2.5 and an initial error of
0.5 K. `certify` starts from the finished abstraction, and `compose` from the subsystems. `verify` starts from the
path, so it also reads the file and builds the model. Each time is the least of three calls in one process, after
a first call that loads the libraries.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from harness import ROOT, table, timed, verdict

import symabs as sa

sys.path.insert(0, str(ROOT / "models"))
import furnace
import rooms


def ring(count: int) -> Callable[[], Any]:
    losses, heaters, _ = rooms.drawn(count, seed=0)
    network = sa.Network(rooms.ROOM, nx.cycle_graph(count), parameters={"a": losses, "b": heaters})
    arcs = np.split(np.arange(count), [count // 5, 2 * count // 3])
    abstraction = sa.aggregate(network, {name: arc.tolist() for name, arc in zip(rooms.PINS, arcs, strict=True)})
    return partial(sa.certify, abstraction, operating={"x": (16, 22), "u": (0, 5)}, gain=2.5, initial_error=0.5)


def zones() -> Callable[[], Any]:
    subsystems = {name: furnace.zone(name, conductance=400, gain=40, initial_error=0) for name in furnace.LAYERS}
    return partial(sa.compose, subsystems, -0.3 * nx.laplacian_matrix(nx.path_graph(3)))


def compared(name: str, find: Callable[[], Any], path: Path) -> list[Any]:
    find().save(path)
    sa.verify(path)
    finding, verifying = timed(find, 3)[0], timed(partial(sa.verify, path), 3)[0]
    return [name, path.stat().st_size / 1e6, finding, verifying, verifying / finding, verdict(verifying <= finding)]


def main() -> None:
    cases = {f"{count:,} rooms": partial(ring, count) for count in (30, 1000, 10_000, 100_000)}
    with tempfile.TemporaryDirectory() as folder:
        rows = (
            compared(name, case(), Path(folder, "saved.json")) for name, case in (cases | {"furnace": zones}).items()
        )
        table("Verifying", ["model", "file (MB)", "certify (s)", "verify (s)", "ratio", "at most 1"], rows)


if __name__ == "__main__":
    main()
