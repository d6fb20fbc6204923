"""The result of a simulation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symabs._values import Floats, Ints, rounded_down, rounded_up
from symabs.certification.base import Certificate
from symabs.errors import SymabsError


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The real agents and their groups, sampled at `time`.

    `states`, `inputs`, `outputs` and `disturbances` are times x agents x components, and the three
    `abstract_` arrays are times x groups x components. `names[field]` names the components of each of
    these seven. An entry is NaN where an agent's kind lacks the component. `signals` maps each name to
    its samples. `labels` is each agent's index into `groups`. Without a certificate there are no
    groups, and `labels` is −1.

    `subject` is what was simulated, and `certificate` the one that it is or rests on. `satisfied` and
    `robustness` judge a controller's specification on the real agents; they are None without one, and
    `satisfied` is None too if the run is too short to tell. `covered_until` is None unless the run left
    what the certificate covers. Then it is the time until which the bounds hold, and `notes` says why.
    """

    subject: Any
    certificate: Certificate | None
    agents: Sequence[Hashable]
    groups: Sequence[Hashable]
    labels: Ints
    names: Mapping[str, tuple[str, ...]]
    time: Floats
    states: Floats
    inputs: Floats
    outputs: Floats
    disturbances: Floats
    abstract_states: Floats
    abstract_inputs: Floats
    abstract_outputs: Floats
    signals: Mapping[str, Floats]
    # For each agent and output, the position in abstract_outputs[k].ravel() that it follows, or −1.
    _follows: Ints
    satisfied: bool | None = None
    robustness: float | None = None
    covered_until: float | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def errors(self) -> Floats | None:
        """|real output − the group's|, times x agents x outputs. None without a certificate."""
        if self.certificate is None:
            return None
        errors = np.empty_like(self.outputs)
        for sample in range(len(self.time)):
            errors[sample] = self._errors_at(sample)
        errors.setflags(write=False)
        return errors

    @cached_property
    def max_error(self) -> float | None:
        """The largest of `errors`. None without a certificate."""
        if self.certificate is None:
            return None
        return max(float(np.nanmax(self._errors_at(sample))) for sample in range(len(self.time)))

    @cached_property
    def bounds(self) -> Floats | None:
        """The proved bound on each of `errors`; NaN after `covered_until`. None without a certificate."""
        if self.certificate is None:
            return None
        bounds = np.array(self.certificate.bounds_at(self.time))
        if self.covered_until is not None:
            bounds[self.time > self.covered_until] = np.nan
        bounds.setflags(write=False)
        return bounds

    def _errors_at(self, sample: int) -> Floats:
        return np.abs(self.outputs[sample] - np.append(self.abstract_outputs[sample], np.nan)[self._follows])

    def to_pandas(self) -> Any:
        """A table with one row per time and agent, indexed by both. It needs pandas.

        The columns are the agent's group, states, other outputs, inputs and disturbances, the signals,
        the group's values as in "hat(x)", and for each output "error(x)" and "bound(x)".
        """
        try:
            import pandas as pd
        except ImportError:
            raise SymabsError("to_pandas needs pandas. Install it with: pip install pandas") from None

        columns: dict[str, Any] = {}
        for field in ("states", "outputs", "inputs", "disturbances"):
            columns |= {name: getattr(self, field)[:, :, i].ravel() for i, name in enumerate(self.names[field])}
        columns |= {name: np.repeat(values, len(self.agents)) for name, values in self.signals.items()}
        if self.errors is not None and self.bounds is not None:
            for field in ("abstract_states", "abstract_outputs", "abstract_inputs"):
                for i, name in enumerate(self.names[field]):
                    columns[f"hat({name})"] = getattr(self, field)[:, self.labels, i].ravel()
            for i, name in enumerate(self.names["outputs"]):
                columns[f"error({name})"] = self.errors[:, :, i].ravel()
                columns[f"bound({name})"] = self.bounds[:, :, i].ravel()
        agents = pd.Index(list(self.agents), tupleize_cols=False)
        table = pd.DataFrame(columns, index=pd.MultiIndex.from_product([self.time, agents], names=["time", "agent"]))
        if self.groups:
            groups = pd.Index(list(self.groups), tupleize_cols=False)
            column = pd.Categorical.from_codes(np.tile(self.labels, len(self.time)), groups)
            table.insert(0, "group(agent)" if "group" in columns else "group", column)
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw the run with Matplotlib, on `ax` if it is given."""
        from symabs.reporting.plots import plot_run

        return plot_run(self, ax=ax)

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} group(s)" if self.groups else ""
        parts = [f"{len(self.agents)} agent(s){groups}, {len(self.time)} samples up to t = {self.time[-1]:g}"]
        if self.certificate is not None:
            bound = f"bound {rounded_up(self.certificate.bound)}"
            if self.covered_until is not None:
                bound = f"NOT covered by the certificate after t = {rounded_down(self.covered_until)}"
            parts.append(f"largest error {self.max_error:.4g}, {bound}")
        if self.robustness is not None:
            verdict = {True: "met", False: "violated", None: "undecided"}[self.satisfied]
            parts.append(f"specification {verdict}, robustness {self.robustness:.4g}")
        return f"Run({'; '.join(parts)})"
