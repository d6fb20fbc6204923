"""What every kind of certificate offers to synthesis, simulation and the report."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from symabs._values import Floats
from symabs.certification.refinement import Refinement
from symabs.model import Agent


@dataclass(frozen=True, eq=False)
class Region:
    """Where the small model must stay, at all times, for its certificate to hold.

    `states`, `inputs` and `signals` have one row (low, high) per variable of the small model, in its
    order; a side may be infinite. Beyond that box, |rows @ x̂| ≤ limits. `labels` names each row for
    messages.
    """

    states: Floats
    inputs: Floats
    signals: Floats
    rows: Floats
    limits: Floats
    labels: tuple[str, ...]


class Certificate(ABC):
    """A proved bound on the distance between a real system's outputs and those of a small model."""

    @property
    @abstractmethod
    def reduced(self) -> Agent:
        """The small model: one Agent without parameters, coupled inputs or disturbances."""

    @property
    @abstractmethod
    def region(self) -> Region:
        """The operating region of `reduced`."""

    @property
    @abstractmethod
    def refinement(self) -> Refinement:
        """The real system in closed loop with `reduced`."""

    @property
    @abstractmethod
    def bound(self) -> float:
        """The largest error of any output of any agent, ever."""

    @abstractmethod
    def bounds_at(self, time: Any) -> Floats:
        """The bounds, agents x outputs, that hold from `time` on. An array of times adds a first axis."""

    @abstractmethod
    def margins_at(self, time: float) -> Floats:
        """For each output of `reduced`, how far the real outputs that it stands for can be, from `time` on."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the certificate as JSON. An earlier file is replaced whole or not at all."""
        from symabs.storage import save

        save(self, path)
