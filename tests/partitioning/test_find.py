import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp

import symabs as sa
from symabs.partitioning.local import Prices
from symabs.partitioning.problem import read_problem

x, z, w = sp.symbols("x z w")
ONE = sa.Agent({x: w - x}, coupled={w: x})
OTHER = sa.Agent({z: w - z}, coupled={w: z})
PINS = {"a": range(6), "b": range(10, 18), "c": range(20, 27)}


def squared_residual(matrix, labels, count):
    indicator = np.eye(count)[list(labels)]
    rows = matrix @ indicator
    return np.square(rows - indicator @ np.linalg.lstsq(indicator, rows, rcond=None)[0]).sum()


def test_the_papers_pins_give_the_papers_groups_whatever_the_seed():
    for seed in range(4):
        partition = sa.find_partition(sa.Network(ONE, nx.cycle_graph(30)), PINS, seed=seed)
        assert partition.labels.tolist() == [0] * 6 + [1] * 14 + [2] * 10
        assert partition.optimal is True
        assert partition.residual**2 == pytest.approx(9.971429, abs=1e-6)
    assert pickle.loads(pickle.dumps(partition)).groups == partition.groups


@pytest.mark.parametrize("seed", range(24))
def test_the_optimum_is_that_of_enumeration(seed):
    random = np.random.default_rng(seed)
    size, count, min_size = 7, 2 + seed % 2, 1 + seed // 2 % 2
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.4)
    family = np.array([0, 0, 1, 0, 1, 0, 1]) * (seed % 3 == 0)
    pins = {0: 1, 2: 0} if seed % 8 >= 4 else {}
    groups = {f"g{g}": [agent for agent in pins if pins[agent] == g] for g in range(count)}

    def admissible(labels):
        return (
            np.bincount(labels, minlength=count).min() >= min_size
            and len(set(zip(labels, family, strict=True))) == count
            and all(labels[agent] == group for agent, group in pins.items())
        )

    candidates = filter(admissible, itertools.product(range(count), repeat=size))
    least = min(squared_residual(matrix, labels, count) for labels in candidates)
    found = sa.find_partition(sa.Network([(ONE, OTHER)[f] for f in family], matrix), groups, min_size=min_size)
    assert found.optimal and admissible(found.labels)
    assert found.residual**2 == pytest.approx(least, abs=1e-10)


def test_a_moves_price_is_the_change_of_the_residual():
    problem = read_problem(sa.Network(ONE, np.random.default_rng(0).normal(size=(12, 12))), 4, 1)
    labels, matrix = np.arange(12) % 4, problem.matrix.toarray()
    agents, targets = np.nonzero(labels[:, None] != np.arange(4))
    for agent, target, price in zip(agents, targets, Prices(problem, labels)(agents, targets), strict=True):
        moved = np.where(np.arange(12) == agent, target, labels)
        assert problem.cost(labels) + price == pytest.approx(squared_residual(matrix, moved, 4))


@pytest.mark.parametrize("scale", [1e-150, 1e-9, 1e150])
def test_units_do_not_matter(scale):
    network = sa.Network(ONE, nx.laplacian_matrix(nx.cycle_graph(30)) * -scale)
    assert sa.find_partition(network, PINS).sizes.tolist() == [6, 14, 10]


def test_a_large_search_is_repeatable_keeps_sizes_and_claims_no_optimum():
    network = sa.Network(ONE, nx.grid_2d_graph(13, 11))
    first, second = (sa.find_partition(network, 5, seed=3) for _ in range(2))
    assert first.labels.tolist() == second.labels.tolist()
    assert first.sizes.min() >= 143 / 20 and not first.optimal
    assert list(dict.fromkeys(first.labels.tolist())) == [0, 1, 2, 3, 4]
    assert first.residual**2 < squared_residual(network.coupling.toarray(), np.arange(143) * 5 // 143, 5)


def test_a_search_cut_short_is_admissible_and_not_optimal():
    partition = sa.find_partition(sa.Network(ONE, nx.karate_club_graph()), 4, min_size=5, time_limit=1e-9)
    assert not partition.optimal and partition.sizes.min() >= 5


def test_the_default_size_yields_to_a_small_family():
    partition = sa.find_partition(sa.Network([OTHER] + [ONE] * 19, nx.path_graph(20)), 2)
    assert partition.sizes.tolist() == [1, 19]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (0, {}, "at least 1"),
        (2.5, {}, "whole number"),
        (7, {}, "more groups"),
        (1, {}, "No group is left for agent"),
        (3, {"min_size": 3}, "need 9 agents"),
        (2, {"min_size": 3}, "can't reach min_size 3"),
        ({"a": [0], "b": [0]}, {}, "in two groups"),
        ({"a": [0, 5], "b": []}, {}, "other states or outputs"),
        ({"a": [9]}, {}, "no agent"),
        (2, {"time_limit": 0}, "time_limit"),
        (2, {"seed": -1}, "seed"),
    ],
)
def test_impossible_requests_are_named(groups, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.find_partition(sa.Network([ONE] * 4 + [OTHER] * 2, nx.path_graph(6)), groups, **options)
