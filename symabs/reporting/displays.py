"""What each object shows in a notebook. No display grows with the number of agents."""

from collections.abc import Iterator, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import sympy as sp

from symabs._values import FrozenMap, listing, rounded_down, rounded_up
from symabs.adversary import Stress
from symabs.aggregation import Abstraction
from symabs.certification.base import Certificate
from symabs.certification.interface import Interface
from symabs.certification.quadratic import QuadraticCertificate
from symabs.certification.simulation_function import SimulationFunction
from symabs.composition.subsystem import Subsystem
from symabs.linear.quadratic import SimulationFunction as LinearFunction
from symabs.logic.formulas import Node
from symabs.logic.monitoring import Verdict
from symabs.model import Agent, Network
from symabs.model.coupling import Coupling
from symabs.partitioning import Partition
from symabs.reading import Table
from symabs.reading.series import Signal
from symabs.reporting import markdown as md
from symabs.reporting.equations import definitions, latex, latex_equation, latex_formula, latex_name, latex_numbers
from symabs.reporting.study import Study
from symabs.reporting.summary import Summary, controller_facts, specification_line
from symabs.reporting.tables import (
    MARGIN_NOTE,
    Overview,
    TextTable,
    counted,
    extent,
    kind_table,
    partition_rows,
    short,
    variable_table,
)
from symabs.sampling import Batch, Validation
from symabs.simulation import Run
from symabs.synthesis import Controller, Plan

_MOST_KINDS = 3
_MOST_COLUMNS = 8
_MOST_FORMULA_PARTS = 120


def display(subject: Any) -> str | None:
    """The object as Markdown, or None if its `repr` serves."""
    return "\n\n".join(filter(None, _blocks(subject))) or None


@singledispatch
def _blocks(subject: Any) -> Iterator[str]:
    yield ""


@_blocks.register
def _mapping(mapping: FrozenMap) -> Iterator[str]:
    if all(isinstance(value, sp.Expr) for value in mapping.values()):
        yield md.aligned(rf"{latex_name(str(key))} &\mapsto {latex(value)}" for key, value in mapping.items())


@_blocks.register
def _agent(agent: Agent) -> Iterator[str]:
    yield md.heading("Agent", f"{counted(len(agent.states), 'state')}, {counted(len(agent.inputs), 'input')}")
    yield _equations(agent)
    yield md.table(variable_table(agent))


@_blocks.register
def _network(network: Network) -> Iterator[str]:
    coupling = f"{'diffusive ' * network.diffusive}coupling with {network.coupling.nnz:,} entries"
    yield md.heading("Network", f"{counted(len(network), 'agent')}, {coupling}")
    for index, kind in enumerate(network.kinds[:_MOST_KINDS]):
        if len(network.kinds) > 1:
            count = int((network.kind_of == index).sum())
            yield f"Kind {index + 1} of {len(network.kinds):,}: {counted(count, 'agent')}"
        yield _equations(kind)
        yield md.table(kind_table(network, index))


@_blocks.register
def _coupling(coupling: Coupling) -> Iterator[str]:
    counts = f"{counted(len(coupling), 'agent')}, {counted(coupling.edges, 'directed ' * coupling.directed + 'edge')}"
    yield md.heading("Coupling", f"{counts}, from {coupling.source}")
    yield md.bullets([f"Agents: {listing(coupling.names)}", *coupling.notes])


@_blocks.register
def _table(table: Table) -> Iterator[str]:
    yield md.heading(
        "Table", f"{counted(len(table), 'row')} of {counted(len(table.columns), 'column')}, {table.source}"
    )
    header = table.columns[:_MOST_COLUMNS]
    rows = [[*row, *[""] * len(header)][: len(header)] for row in table._sheet.rows[:5]]
    yield md.table(TextTable(header, rows, len(table)))
    yield md.bullets(table.notes)


@_blocks.register
def _signal(signal: Signal) -> Iterator[str]:
    yield md.heading("Signal", signal.source)
    between = "held" if signal.hold else "straight"
    yield md.facts(
        {
            "Times": f"{len(signal.times):,}, {extent(signal.times)}",
            "Values": f"{extent(signal.values)}, {between} in between",
        }
    )


@_blocks.register
def _partition(partition: Partition) -> Iterator[str]:
    status = ", proved least" if partition.optimal else f", stopped by {partition.stopped}" if partition.stopped else ""
    yield md.heading("Partition", f"{_size(partition)}, residual {partition.residual:.4g}{status}")
    yield md.table(TextTable.of(partition_rows(partition, md.MOST_ROWS), len(partition.names), ["Members"]))


@_blocks.register
def _abstraction(abstraction: Abstraction) -> Iterator[str]:
    partition, count = abstraction.partition, len(abstraction.names)
    yield md.heading("Abstraction", f"{_size(partition)}, residual {partition.residual:.4g}")
    nominal = list(abstraction.parameters.items())[:_MOST_COLUMNS]
    rows = [
        row | {f"Nominal {name}": short(values[group]) for name, values in nominal}
        for group, row in enumerate(partition_rows(partition, md.MOST_ROWS))
    ]
    yield md.table(TextTable.of(rows, count, ["Members"]))
    if count <= _MOST_COLUMNS:
        yield md.aligned([rf"\bar{{M}} &= {_matrix(abstraction.coupling)}"])


@_blocks.register
def _certificate(certificate: Certificate) -> Iterator[str]:
    overview = Overview(certificate)
    agents, groups, _ = overview.layout
    if certificate.partition is not None:
        claim = (
            f"each of {counted(len(agents), 'agent')} in {counted(len(groups), 'group')} stays this close to its group"
        )
    else:
        claim = "the real system's outputs stay this close to the small model's"
    yield md.heading("Certificate", f"under the assumptions below, {claim}, at all times.")
    yield md.table(overview.output_table(md.MOST_ROWS))
    yield md.heading("Assumptions")
    yield md.bullets(certificate.assumptions, 2 * md.MOST_ROWS)
    yield md.heading("Conditions")
    yield md.table(overview.condition_table(2 * md.MOST_ROWS), 2 * md.MOST_ROWS)
    yield MARGIN_NOTE * bool(certificate.conditions)
    yield md.table(overview.input_table(md.MOST_ROWS))


@_blocks.register
def _quadratic(quadratic: QuadraticCertificate) -> Iterator[str]:
    yield md.heading("Quadratic certificate", f"bound {rounded_up(quadratic.bound)}")
    rows = [r"V &= \sum_\ell \tfrac{1}{2} \mu_\ell \, e_\ell^\top Q_\ell \, e_\ell"]
    rows.append(rf"\dot{{V}} &\le -{rounded_down(quadratic.decay_rate)} \, V + {rounded_up(quadratic.delta)}")
    yield md.aligned(latex_numbers(row) for row in [*rows, *_small_matrix("Z", quadratic.Z)])
    yield "Theorem 5 holds as printed." if quadratic.as_printed else "Agents are weighted, or spend some decay."


@_blocks.register
def _linear_function(function: LinearFunction) -> Iterator[str]:
    yield md.heading("Simulation function", f"bound {rounded_up(function.bound)}, decay rate {function.decay_rate:.4g}")
    rows = [r"V &= (x - P \hat{x})^\top Z^{-1} (x - P \hat{x})"]
    rows.append(r"\dot{V} &\le -\eta(V) + \rho(\lVert \hat{u} \rVert) + \Delta(\hat{x})")
    yield md.aligned([*rows, *_small_matrix("Z", function.Z)])


@_blocks.register
def _function(function: SimulationFunction) -> Iterator[str]:
    own = function.candidate
    limited = any(np.isfinite(ends).any() for ends in own.domain.values())
    yield md.heading("Simulation function", f"proved {'within the limits' if limited else 'globally'}")
    parts = {"V": own.function, r"\nu(s)": own.floor, r"\eta(s)": own.decay, r"\rho(s)": own.input_gain}
    rows = [r"\nu(\lVert y - \hat{y} \rVert) &\le V", r"\dot{V} &\le -\eta(V) + \rho(\lVert \hat{u} \rVert) + \Delta"]
    yield md.aligned(
        [*rows, *(f"{name} &= {latex(value)}" for name, value in (parts | {r"\Delta": own.offset}).items())]
    )
    yield _laws(dict(zip(own.concrete.inputs, own.interface, strict=True)))


@_blocks.register
def _interface(interface: Interface) -> Iterator[str]:
    yield md.heading("Interface", "a hat marks the group's value")
    for index, law in enumerate(interface.laws[:_MOST_KINDS]):
        if len(interface.laws) > 1:
            yield f"Law {index + 1} of {len(interface.laws):,}: {counted(len(law.members), 'agent')}"
        gains = {k: v for k, v in law.constants.items() if k.name.startswith("gain(")}
        shared = {k: sp.Float(v[0]) for k, v in gains.items() if min(v) == max(v)}
        yield _laws(dict(zip(law.agent.inputs, law.inputs, strict=True)) | shared) or "No inputs."


@_blocks.register
def _subsystem(subsystem: Subsystem) -> Iterator[str]:
    yield md.heading("Subsystem", counted(len(subsystem.system.states), "state"))
    yield _equations(subsystem.system)
    yield md.heading("Abstraction", counted(len(subsystem.abstraction.states), "state"))
    yield _equations(subsystem.abstraction)
    if subsystem.interface:
        yield md.heading("Interface", "a hat marks the abstraction's value")
        yield _laws(subsystem.interface)


@_blocks.register
def _formula(node: Node) -> Iterator[str]:
    yield f"$${latex_formula(node)}$$" if node.size <= _MOST_FORMULA_PARTS else md.text(node)


@_blocks.register
def _verdict(verdict: Verdict) -> Iterator[str]:
    word = {True: "Satisfied", False: "Violated", None: "Undecided, as the trace is too short"}[verdict.satisfied]
    yield md.heading(word, f"robustness {verdict.robustness:.4g}")
    if verdict._judged is not None:
        yield from _blocks(verdict._judged.formula)


@_blocks.register
def _controller(controller: Controller) -> Iterator[str]:
    model = controller.model
    yield md.heading("Controller", f"{counted(len(model.states), 'state')}, {counted(len(model.inputs), 'input')}")
    yield from _blocks(controller.specification)
    yield md.facts(controller_facts(controller))


@_blocks.register
def _plan(plan: Plan) -> Iterator[str]:
    steps = f"{counted(len(plan.commands), 'step')} up to t = {plan.time[-1]:g}"
    yield md.heading("Plan", f"{steps}, robustness {rounded_down(plan.robustness)}, cost {plan.cost:.4g}")
    rows = [
        {"Variable": name, "Start": short(values[0]), "End": short(values[-1]), "Range": extent(values)}
        for name, values in plan.trace.items()
    ]
    yield md.table(TextTable.of(rows))


@_blocks.register
def _run(run: Run) -> Iterator[str]:
    agents = counted(len(run.agents if run._whole is None else run._whole.labels), "agent")
    groups = f" in {counted(len(run.groups), 'group')}" if run.groups else ""
    yield md.heading("Run", f"{agents}{groups}, {counted(len(run.time), 'sample')}")
    if not len(run.time):
        return
    covered = "" if run.covered_until is None else f"NOT covered after t = {rounded_down(run.covered_until)}"
    recorded = run._whole and f"{counted(len(run.agents), 'agent')}, and the envelopes of all"
    lines = {"Time": extent(run.time), "Specification": specification_line(run), "Certificate": covered}
    yield md.facts(lines | {"Recorded": recorded})
    yield md.bullets(run.notes)
    if run.certificate is not None:
        yield md.table(Overview(run.certificate, run).output_table(md.MOST_ROWS))
    else:
        values, names = run.envelope(), run.names["outputs"]
        rows = [
            {"Output": name, "Range": extent(values[..., i]), "At the end": extent(values[:, -1, :, i])}
            for i, name in enumerate(names)
        ]
        yield md.table(TextTable.of(rows))


@_blocks.register
def _stress(stress: Stress) -> Iterator[str]:
    bound = rounded_up(stress.run.certificate.bound) if stress.run.certificate else ""
    yield md.heading("Stress", f"the worst run found reaches {stress.share:.1%} of the bound")
    where = f"{stress.max_error:.4g}, in {stress.output} of agent {stress.agent!r} at t = {stress.time:.4g}"
    yield md.facts({"Largest error": where, "Proved bound": bound})
    yield "The true worst error lies between the two."


@_blocks.register
def _batch(batch: Batch) -> Iterator[str]:
    yield md.heading("Sweep", f"{counted(len(batch.results), 'sample')}, {len(batch.failures):,} failed")
    rows = [
        {"Sample": index, "Settings": _brief(batch.settings[index]), "Result": _brief(result)}
        for index, result in enumerate(batch.results[: md.MOST_ROWS])
    ]
    yield md.table(TextTable.of(rows, len(batch.results), ["Settings", "Result"]))
    yield _failures(batch)


@_blocks.register
def _validation(validation: Validation) -> Iterator[str]:
    yield md.heading(
        "Monte Carlo", f"{counted(len(validation.results), 'sample')}, {len(validation.failures):,} failed"
    )
    shares, robustness = (list(validation._values(key).values()) for key in ("share", "robustness"))
    verdicts = list(validation._values("satisfied").values())
    met = f"met in {sum(verdicts):,}, violated in {len(verdicts) - sum(verdicts):,}"
    lines = {
        "Largest error": short(validation.max_error),
        "Nearest to a bound": shares and f"{max(shares):.1%} of it",
        "Samples beyond their bounds": shares and (listing(validation.violations) or "none"),
        "Samples that left the certificate": listing(validation._values("covered_until")),
        "Specification": robustness and f"{met}; least robustness {min(robustness):.4g}",
    }
    yield md.facts(lines)
    yield _failures(validation)
    yield "Samples test a bound, and prove nothing."


@_blocks.register
def _study(study: Study) -> Iterator[str]:
    yield md.heading("Study", study.title)
    run = study.subject if isinstance(study.subject, Run) else None
    summary = Summary(study, run, study.title)
    yield md.facts({label.capitalize(): text for label, text in summary.lines().items()})
    if run is not None:
        yield md.text(summary.verdict)
    elif isinstance(study.subject, Controller):
        yield from _blocks(study.subject)


def _equations(agent: Agent) -> str:
    return md.aligned(latex_equation(*parts) for parts in definitions(agent))


def _laws(laws: Mapping[sp.Symbol, sp.Expr]) -> str:
    return md.aligned(latex_equation("input", u.name, law) for u, law in laws.items())


def _size(partition: Partition) -> str:
    return f"{counted(len(partition.labels), 'agent')} in {counted(len(partition.names), 'group')}"


def _matrix(values: Any) -> str:
    rows = (" & ".join(latex_numbers(short(value)) for value in row) for row in values.tolist())
    return r"\begin{bmatrix} " + r" \\ ".join(rows) + r" \end{bmatrix}"


def _small_matrix(name: str, values: Any) -> list[str]:
    return [f"{name} &= {_matrix(values)}"] if 0 < len(values) <= _MOST_COLUMNS else []


def _failures(batch: Batch) -> str:
    return md.bullets((f"Sample {own.index} failed. {own.kind}: {own.message}" for own in batch.failures), 3)


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return listing(f"{key} = {_brief(own)}" for key, own in value.items())
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else f"{value!s:.80}"
