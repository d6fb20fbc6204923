"""The bounds that a file states, against those that were proved from it."""

from typing import Any

import numpy as np

from symabs._values import Floats, rounded_up
from symabs.errors import CertificationError


def claimed(bounds: Any) -> Floats:
    """A bound as it is saved: a billionth higher, so that another machine's rounding can't fail it."""
    return np.asarray(bounds) * (1 + 1e-9)


def require_claim(name: str, claim: Any, proved: Any, agents: Any = None) -> None:
    """Raise unless every claimed bound is at least the proved one. `agents` names the rows."""
    claim, proved = np.atleast_1d(claim, proved)
    short = np.argwhere(~(claim >= proved))
    if len(short):
        at = tuple(short[0])
        agent = None if agents is None else agents[int(at[0])]
        whose = "" if agents is None else f" for agent {agent!r}"
        detail = f"the file claims {claim[at]:.12g}{whose}, but what it proves is {rounded_up(proved[at], 12)}."
        raise CertificationError(detail, f"claimed {name}", agent=agent)
