"""The figures and the verdict of a study, for the terminal, JSON and the report alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symabs._values import listing, rounded_down, rounded_up
from symabs.reporting.study import Study
from symabs.simulation import Run
from symabs.synthesis import Controller

# An error may pass its bound by this share of the output's size: the integrator is no more exact.
INTEGRATION_SLACK = 1e-8


@dataclass(frozen=True, eq=False)
class Summary:
    """A study and its run, if it has one. What a kind of certificate does not offer is None."""

    study: Study
    run: Run | None
    title: str

    @property
    def partition(self) -> Any:
        abstraction = getattr(self.study.certificate, "abstraction", None)
        return getattr(abstraction or self.study.certificate, "partition", None)

    @property
    def quadratic(self) -> Any:
        return getattr(self.study.certificate, "quadratic", None)

    @property
    def controller(self) -> Controller | None:
        subject = self.study.subject if self.run is None else self.run.subject
        return subject if isinstance(subject, Controller) else None

    @cached_property
    def agents(self) -> int:
        return len(self.study.certificate.bounds_at(0.0))

    @property
    def unit(self) -> str:
        """The unit of the bound with a space before it, where all outputs have the same."""
        certificate, partition = self.study.certificate, self.partition
        names = partition.network.variable_names("outputs") if partition else certificate.refinement.names["outputs"]
        units = {self.study.units.get(name, "") for name in names}
        return f" {units.pop()}".rstrip() if len(units) == 1 else ""

    @cached_property
    def excess(self) -> str:
        """The first error that passes its bound, in words. Empty if none does."""
        run = self.run
        if run is None or run.errors is None or run.bounds is None:
            return ""
        over = run.errors > run.bounds + INTEGRATION_SLACK * np.nanmax(np.abs(run.outputs), axis=(0, 1))
        if not over.any():
            return ""
        place = sample, agent, output = np.unravel_index(over.argmax(), over.shape)
        return (
            f"The error of {run.names['outputs'][output]} in agent {run.agents[agent]!r} is {run.errors[place]:.6g} at "
            f"t = {run.time[sample]:g}, above its bound {rounded_up(float(run.bounds[place]), 6)}."
        )

    @property
    def failures(self) -> list[str]:
        """Each check that the run failed, as a sentence."""
        if self.run is None:
            return []
        failures = [self.excess] if self.excess else []
        if self.run.covered_until is not None:
            failures.append(f"The run leaves the certificate at t = {rounded_down(self.run.covered_until)}.")
        if self.run.satisfied is False:
            failures.append("The real agents miss the specification.")
        return failures

    @property
    def verdict(self) -> str:
        if self.failures:
            return " ".join(self.failures)
        if self.run is None:
            return "The bound is proved. Nothing was simulated."
        if self.run.satisfied:
            return "Every agent meets the specification and stays within its proved bound."
        undecided = " The run is too short to decide the specification." if self.controller else ""
        return "Every agent stays within its proved bound." + undecided

    def figures(self) -> dict[str, Any]:
        """The result as plain data, with all digits."""
        run, partition = self.run, self.partition
        checked = run is not None and run.covered_until is None
        return {
            "title": self.title,
            "agents": self.agents,
            "groups": partition and len(partition.names),
            "group_sizes": partition and dict(zip(map(str, partition.names), partition.sizes.tolist(), strict=True)),
            "residual": partition and partition.residual,
            "optimal": partition and partition.optimal,
            "bound": self.study.certificate.bound,
            "quadratic_bound": self.quadratic and self.quadratic.bound,
            "max_error": run and run.max_error,
            "within_bounds": not self.excess if checked or self.excess else None,
            "satisfied": run and run.satisfied,
            "robustness": run and run.robustness,
            "verdict": self.verdict,
            "notes": list(run.notes) if run else [],
        }

    def lines(self) -> dict[str, str]:
        """The main figures as text, by label."""
        lines = {"agents": f"{self.agents:,}"}
        if partition := self.partition:
            sizes = listing(f"{name} ({size:,})" for name, size in zip(partition.names, partition.sizes, strict=True))
            lines["groups"] = sizes
            lines["residual"] = f"{partition.residual:.4g}" + (" (proved least)" if partition.optimal else "")
        lines["proved bound"] = rounded_up(self.study.certificate.bound) + self.unit
        if self.run is not None:
            end = self.run.time[-1]
            settled = float(np.nanmax(self.study.certificate.bounds_at(end)))
            if settled < 0.99 * self.study.certificate.bound:
                lines["settled bound"] = f"{rounded_up(settled)}{self.unit} (from t = {rounded_up(end, 6)} on)"
        if hasattr(self.study.certificate, "quadratic"):
            lines["quadratic bound"] = rounded_up(self.quadratic.bound) + self.unit if self.quadratic else "none"
        if self.run is not None:
            lines["largest error"] = f"{self.run.max_error:.4g}{self.unit}"
            if self.run.robustness is not None:
                word = {True: "met", False: "missed", None: "undecided"}[self.run.satisfied]
                lines["specification"] = f"{word} (robustness {self.run.robustness:.4g})"
        return lines
