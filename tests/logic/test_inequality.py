"""`!=` on a group."""

import pytest

import symabs as sa


@pytest.mark.parametrize("spec", ["north.x != 20", "not (north.x == 20)"])
def test_the_agents_may_differ_from_a_value_on_either_side(spec):
    apart, touching = (sa.monitor(spec, {"north.x": [[19, other]]}) for other in (22, 20))
    assert (apart.satisfied, apart.robustness) == (True, 1)
    assert (touching.satisfied, touching.robustness) == (False, 0)
