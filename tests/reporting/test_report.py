import csv
import io
import pickle
import re

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import symabs as sa
from symabs._values import rounded_up
from symabs.reporting.page import render_report
from symabs.reporting.summary import Summary
from symabs.reporting.trajectories import write_trajectories

x, u, w, a = sp.symbols("x u w a")
AGENT = sa.Agent({x: u - a * x + w}, inputs=[u], coupled={w: x})
ODD = ["<script>alert(1)</script>", "=1+1", "$\\bad{$", "_hidden"]


def certified(names, groups):
    network = sa.Network(AGENT, nx.cycle_graph(names), parameters={a: np.linspace(0.9, 1.1, len(names))})
    abstraction = sa.aggregate(network, dict(zip(groups, (names[:2], names[2:]), strict=True)))
    return sa.certify(abstraction, operating={x: (0, 3), u: (0, 3)}, gain=5)


@pytest.fixture(scope="module")
def study():
    certificate = certified(ODD, ["<b>$\\bad{$", "@two"])
    return sa.Study(certificate, units={x: "<m>"}, initial={x: 1}, inputs={u: [1, 2]}, duration=2, step=0.5)


def test_the_page_is_self_contained_leads_with_the_verdict_and_keeps_names_as_text(study):
    page = render_report(Summary(study, study.run(), "<i>title"))
    assert not re.search("<script|<b>|<i>|<m>|href=|url\\(", page)
    assert "&lt;script&gt;" in page
    assert set(re.findall('src="(.{14})', page)) == {"data:image/png"}
    assert page.index("stays within its proved bound") < page.index(rounded_up(study.certificate.bound))
    assert page.index(rounded_up(study.certificate.bound)) < page.index("<h2>")


def test_the_csv_holds_the_run_exactly_and_no_formula(study):
    run, file = study.run(), io.StringIO()
    write_trajectories(run, file)
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert [float(row["x"]) for row in rows] == run.states.ravel().tolist()
    assert [float(row["bound(x)"]) for row in rows] == run.bounds.ravel().tolist()
    assert (rows[1]["agent"], rows[2]["group"]) == ("'=1+1", "'@two")


def test_the_figure_has_groups_agents_and_errors_with_the_targets_dashed():
    specification = "eventually[0,2] (near.x >= 1.25 and far.x >= 1.5)"
    controller = sa.synthesize(certified(range(5), ["near", "far"]), specification, step=1, horizon=3)
    run = sa.simulate(controller, initial={x: 1}, duration=3)
    groups, agents, errors = run.plot()
    for axes, values in ((groups, run.abstract_outputs), (agents, run.outputs)):
        solid = [line.get_ydata() for line in axes.lines if line.get_linestyle() == "-"]
        np.testing.assert_array_equal(np.transpose(solid), values[:, :, 0])
        assert sorted(line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == "--") == [1.25, 1.5]
    np.testing.assert_array_equal(errors.lines[-1].get_ydata(), run.bounds.max(axis=(1, 2)))
    plt.close(groups.figure)


def test_a_large_network_is_drawn_as_an_envelope_on_the_given_axes():
    network = sa.Network(AGENT, nx.path_graph(400), parameters={a: 1})
    run = sa.simulate(network, initial={x: np.linspace(-1, 2, 400)}, duration=1)
    axes = Figure().subplots()
    assert run.plot(ax=axes) is axes and not axes.lines
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (-1, 2)
    with pytest.raises(sa.InputError, match="Matplotlib axes"):
        run.plot(ax="left")


def test_a_study_pickles_and_refuses_what_it_would_ignore(study):
    assert pickle.loads(pickle.dumps(study)).run().max_error == study.run().max_error
    with pytest.raises(sa.InputError, match="Did you mean 'duration'"):
        sa.Study(study.subject, initial={x: 1}, duraton=1)
    with pytest.raises(sa.InputError, match="needs the argument duration"):
        sa.Study(study.subject, initial={x: 1})
    with pytest.raises(sa.InputError, match="needs a certificate"):
        sa.Study(AGENT)
