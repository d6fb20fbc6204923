from pathlib import Path

import pytest

import symabs as sa
from symabs.cli.settings import read_settings


def build(
    count: int = 1, gain=2, quiet=True, name="a", table: Path | None = None, free=None, rate: "float" = 0, box=()
):
    pass


def test_a_value_takes_the_type_of_its_setting():
    texts = ["count=3", "gain=2.5", "quiet=No", "name=007", "table=a=b.csv", "free=1e3", "rate=2"]
    expected = {"count": 3, "gain": 2.5, "quiet": False, "name": "007", "table": Path("a=b.csv"), "free": 1e3}
    assert repr(read_settings(build, texts)) == repr(expected | {"rate": 2.0})


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["count=1.5"], "whole number"),
        (["gain=nan"], "finite"),
        (["quiet=maybe"], "true or false"),
        (["gian=1"], "Did you mean 'gain'"),
        (["gain"], "NAME=VALUE"),
        (["gain=1", "gain=2"], "twice"),
        (["box=1"], "can't give box"),
    ],
)
def test_a_bad_setting_is_named(texts, message):
    with pytest.raises(sa.InputError, match=message):
        read_settings(build, texts)


def test_a_setting_without_a_default_must_be_set():
    with pytest.raises(sa.InputError, match="--set size="):
        read_settings(lambda size: None, [])
