import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import symabs as sa


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def test_each_agent_has_its_groups_colour_and_its_residual(ring):
    partition = ring.partition
    graph, chart = partition.plot(positions={agent: (agent, agent % 2) for agent in range(30)})
    dots = graph.collections[-1]
    agents = dots.get_offsets()[:, 0].astype(int)
    assert len(set(zip(partition.labels[agents], map(tuple, dots.get_facecolors()), strict=True))) == 3
    assert np.corrcoef(dots.get_sizes(), partition.agent_residuals[agents])[0, 1] == pytest.approx(1)
    assert np.sort(chart.collections[-1].get_offsets()[:, 1].data) == pytest.approx(np.sort(partition.agent_residuals))
    assert [text.get_text() for text in graph.get_legend().get_texts()] == ["north (6)", "middle (14)", "south (10)"]


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.disjoint_union_all(map(nx.star_graph, range(6)))])
def test_the_layout_keeps_all_agents_apart(graph):
    axes = plt.subplots()[1]
    assert sa.equitable_refinement(graph).plot(ax=axes) is axes
    points = axes.collections[-1].get_offsets().data
    assert len(points) == len(graph) and pdist(points).min(initial=1) > 0.3


def test_bad_arguments_are_named(ring):
    for options, message in (({"ax": 3}, "axes"), ({"positions": {0: (0, 0)}}, "agent 1"), ({"positions": [1]}, "30")):
        with pytest.raises(sa.InputError, match=message):
            ring.partition.plot(**options)


def test_the_legend_shows_names_as_they_are():
    axes = sa.find_partition(nx.path_graph(2), {"_a": [0], "$\\b{$": [1]}).plot(ax=plt.subplots()[1])
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["_a (1)", "$\\b{$ (1)"]
