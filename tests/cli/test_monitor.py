import json

import pytest
from click.testing import CliRunner

from symabs.cli import main


@pytest.fixture
def judge(tmp_path):
    def run(spec, text, *options):
        (tmp_path / "trace.csv").write_text(text)
        return CliRunner().invoke(main, ["monitor", spec, str(tmp_path / "trace.csv"), *options])

    return run


@pytest.mark.parametrize(
    ("spec", "text", "options", "status", "satisfied", "robustness"),
    [
        ("F[0,0.3] x>=1", "time,x\n0,0\n0.1,0\n0.2,0\n0.3,2\n", [], 0, True, 1),
        ("F[0,0.3] x>=1", "x\n0\n0\n0\n2\n", ["--step", "0.1"], 0, True, 1),
        ("F[0,0.3] x>=1", "t;x\n1700000000,1;0\n1700000000,2;0\n1700000000,3;0\n1700000000,4;2,5\n", [], 0, True, 1.5),
        ("F[1,1] x>=1", "t,x\n0,0\n0.333,0\n0.667,0\n1,2\n1.333,0\n", [], 0, True, 1),
        ("G[0,2] x>=0", "t,x\n0,1\n1,1\n2,-1\n", ["--step", "1.015"], 1, False, -1),
        ("F[1,1] x>=1", "x\n\n0\n\n2\n\n0\n\n\n", [], 0, True, 1),
        ("F[0,2] x>=1", "x\n0\n0\n0\n2\n", [], 1, False, -1),
        ("F[0,50] x>=1", "x\n0\n0\n", [], 0, None, -1),
        ("G (on -> x > 1)", "on,x\nFALSE,0\nTRUE,4\n", [], 0, True, 3),
        ("G (t >= 1 -> x > 1)", "t,x\n0,0\n2,4\n", [], 0, True, 1),
        ("F[0,30] x>=1", "time,x\n08:00,0\n08:30,2\n", ["--unit", "min"], 0, True, 1),
        ("x>=1", "clock,x\n4,0\n2,3\n", ["--time", "clock"], 0, True, 2),
    ],
)
def test_verdicts(judge, spec, text, options, status, satisfied, robustness):
    result = judge(spec, text, "--json", *options)
    found = json.loads(result.stdout)
    assert (result.exit_code, found["satisfied"], found["robustness"]) == (status, satisfied, robustness)


def test_plain_output_says_what_was_assumed(judge):
    result = judge("G x >= 1", "x\n2\n3\n")
    assert result.stdout == "Satisfied, robustness 1 (2 samples, step 1).\n"
    assert "rows are 1 apart" in result.stderr


@pytest.mark.parametrize(
    ("spec", "text", "options", "message"),
    [
        ("alwys (x >= 1)", "x\n1\n", [], "Did you mean 'always'"),
        ("speed >= 1", "sped\n1\n", [], "Did you mean 'sped'"),
        ("x >= 1", "t,x\n0,1\n1,1\n2,1\n4,1\n", [], "2 is followed by 4"),
        ("x >= 1", "t,x\n0,1\n1,1\n", ["--step", "2"], "are 1 apart"),
        ("x >= 1", "t,x\n0,1\n1,nan\n", [], "row 3"),
        ("x >= 1", "x\n1\n1\n\n1\n", [], "missing after row 3"),
        ("x >= 1", "x,y\n1,1\n,\n1,1\n1,1\n", ["--step", "2"], "missing after row 2"),
        ("x >= 1", "t,time,x\n0,0,1\n1,5,1\n", [], "columns t, time is the time? Choose with --time"),
        ("x >= 1", "on,off,x,y\n8:00,9:00,1\n8:30,9:10,1,2\n", ["--step", "1"], "columns on, off is"),
        ("x >= 1", "x\n1\n# lost\n1\n1\n", [], "missing after row 2"),
        ("x >= 1", "x\n1\n", ["--step", "0"], "above 0"),
    ],
)
def test_bad_input(judge, spec, text, options, message):
    result = judge(spec, text, *options)
    assert result.exit_code == 2 and message in result.stderr and not result.stdout
