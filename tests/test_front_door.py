"""The public API, called as the first release promises."""

import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp

import symabs as sa


def test_the_whole_pipeline():
    random = np.random.default_rng(3)
    losses, heaters = random.normal(0.005, 0.0015, 30), random.normal(0.035, 0.0075, 30)
    temperatures = random.normal(18, 0.15, 30)

    x, u, w, a, b = sp.symbols("x u w a b")
    room = sa.Agent({x: a * (10 - x) + b * (50 - x) * u + w / 20}, inputs=[u], coupled={w: x}, limits={x: (5, 35)})
    building = sa.Network(room, nx.cycle_graph(30), parameters={a: losses, b: heaters})

    partition = sa.find_partition(building, {"north": range(0, 6), "middle": range(10, 18), "south": range(20, 27)})
    abstraction = sa.aggregate(building, partition)
    certificate = sa.certify(abstraction, operating={x: (16, 22), u: (0, 5)}, gain=2.5, initial_error=0.5)
    controller = sa.synthesize(
        certificate,
        "always (occupied implies eventually[0,20] (north.x >= 18 and middle.x >= 19 and south.x >= 20))",
        step=1,
        horizon=25,
    )
    run = sa.simulate(controller, initial={x: temperatures}, duration=60, signals={"occupied": lambda t: t >= 20})
    run.plot()

    assert partition.labels.tolist() == [0] * 6 + [1] * 14 + [2] * 10
    assert run.satisfied is True
    errors = abs(run.states - run.abstract_states[:, partition.labels])
    assert (errors <= certificate.bounds_at(run.time)).all()
    reached = (run.states[:, :, 0] >= np.array([18, 19, 20])[partition.labels]).all(axis=1)
    assert reached[(run.time >= 20) & (run.time <= 40)].any()
    low, high = certificate.input_ranges[..., 0], certificate.input_ranges[..., 1]
    assert ((low <= run.inputs) & (run.inputs <= high)).all()
    for result in (room, building, partition, abstraction, certificate, controller, run):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(AttributeError):
            result.anything = 1


def test_every_exported_name_exists():
    assert all(getattr(sa, name).__doc__ for name in sa.__all__)
