import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import symabs as sa

x, v, u, w, a, t = sp.symbols("x v u w a t")
ROOM = sa.Agent({x: -a * x + u + w}, inputs=[u], coupled={w: x})


def test_ways_to_write_one_agent():
    plain = sa.Agent({x: v, v: -0.5 * x + u}, inputs=[u], limits={x: (None, 3)})
    xt, vt, ut = (sp.Function(name)(t) for name in "xvu")
    column = sp.ImmutableMatrix([x, v])
    others = [
        sa.Agent({xt: vt, vt: -xt / 2 + ut}, inputs=[ut], limits={xt: (None, 3)}),
        sa.Agent([sp.Eq(xt.diff(t), vt), sp.Eq(vt.diff(t), -xt / 2 + ut)], inputs=ut, limits={"x": (-np.inf, 3)}),
        sa.Agent(
            {column: np.array([[0, 1], [-0.5, 0]]) @ column + sp.Matrix([0, u])}, inputs=[u], limits={x: (None, 3)}
        ),
    ]
    assert others == [plain] * 3
    assert pickle.loads(pickle.dumps(plain)) == plain
    assert list(plain.outputs) == ["x", "v"]


def test_a_matrix_parameter():
    matrix, column = sp.MatrixSymbol("A", 2, 2), sp.ImmutableMatrix([x, v])
    network = sa.Network(sa.Agent({column: matrix * column}), np.zeros((3, 3)), parameters={matrix: [[1, 2], [3, 4]]})
    assert network.parameters["A_1_0"].tolist() == [3, 3, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sa.Agent({}), "at least one state"),
        (lambda: sa.Agent({x: float("nan") * x}), "NaN"),
        (lambda: sa.Agent({x: u}, inputs=[u, x]), "x is declared twice"),
        (lambda: sa.Agent({(x, v): [v]}), "wrong shape"),
        (lambda: sa.Agent({x: u}, inputs=[u], outputs=[x + u]), "depends on the input u"),
        (lambda: sa.Agent({x: -x}, limits={x: (2, 1)}), "limits of x is empty"),
        (lambda: sa.Agent({x: -a * x}, limits={a: (0, 1)}), "limits names a"),
        (lambda: sa.Agent({sp.Function("y")(t): sp.sin(t)}), "time t by itself"),
        (lambda: sa.Agent({x: sp.Function("g")(x)}), r"g\(x\), an undefined function"),
        (lambda: sa.Agent({sp.Function("y")(t): sp.Function("g")(t)}), "Declare it"),
        (lambda: sa.Agent({x: sp.Symbol("x", positive=True)}), "share the name"),
        (lambda: sa.Network(ROOM, np.eye(3)), "Missing parameter a"),
        (lambda: sa.Network(ROOM, np.eye(3), parameters={a: [1, 2]}), r"a has shape \(2,\)"),
        (lambda: sa.Network(ROOM, np.eye(3), parameters={a: [1, np.nan, 2]}), "a is NaN for agent 1"),
        (lambda: sa.Network(ROOM, np.eye(3), parameters={a: {0: 1, 1: 1}}), "a is missing for agent 2"),
        (lambda: sa.Network(ROOM, np.eye(3), parameters={a: 1, "aa": 2}), "Did you mean 'a'"),
        (lambda: sa.Network(ROOM, np.ones((3, 2)), parameters={a: 1}), r"shape is \(3, 2\)"),
        (lambda: sa.Network(ROOM, [[0, np.nan], [0, 0]], parameters={a: 1}), "agents 0 and 1 is a NaN"),
        (lambda: sa.Network([ROOM] * 2, np.eye(3), parameters={a: 1}), "2 agents"),
        (lambda: sa.Network([ROOM, sa.Agent({x: -x})], np.eye(2), parameters={a: 1}), "same number of coupled"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(sa.InputError, match=message):
        make()


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_a_graph_is_minus_its_laplacian(kind):
    graph = kind()
    graph.add_weighted_edges_from([("p", "q", 0.1), ("q", "r", -0.7), ("p", "q", 0.2), ("r", "r", 5)])
    network = sa.Network(ROOM, graph, parameters={a: {"r": 3, "q": 2, "p": 1}})
    assert network.coupling.toarray() == pytest.approx(-nx.laplacian_matrix(graph).toarray())
    assert network.diffusive
    assert network.parameters["a"].tolist() == [1, 2, 3]


def test_a_network_keeps_its_own_copy():
    matrix, values = sparse.csr_array(np.eye(2)), np.ones(2)
    network = sa.Network(ROOM, matrix, parameters={a: values})
    matrix.data[:] = values[:] = 7
    assert network.coupling.sum() == network.parameters["a"].sum() == 2
    assert not network.diffusive
    with pytest.raises(ValueError, match="read-only"):
        network.parameters["a"][0] = 0


def test_equal_agents_are_one_kind():
    other = sa.Agent({x: -x + w}, coupled={w: x})
    agents = [sa.Agent({x: -a * x + u + w}, inputs=[u], coupled={w: x}), other, ROOM]
    network = sa.Network(agents, nx.path_graph(3), parameters={a: {0: 1, 2: 2}})
    assert network.kind_of.tolist() == [0, 1, 0]


def test_a_table_as_the_coupling_points_to_read_coupling(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,weight\na,b,1\n")
    with pytest.raises(sa.ModelError, match=r"sa\.read_coupling"):
        sa.Network(sa.Agent({"x": 0}), sa.read_table(tmp_path / "edges.csv"))
