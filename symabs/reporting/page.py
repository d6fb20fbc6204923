"""The report: one HTML page that needs no other file."""

import base64
import io
import math
from collections.abc import Callable, Iterator
from typing import Any

import jinja2
import numpy as np
import sympy as sp
from matplotlib.figure import Figure

from symabs import __version__
from symabs._values import listing, rounded_down, rounded_up
from symabs.reporting.plots import Panels
from symabs.reporting.summary import Summary

_MOST_ROWS = 60
_MOST_COMPONENTS = 6


def render_report(summary: Summary) -> str:
    """The page as text. Its size does not grow with the number of agents."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("symabs.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(up=rounded_up, down=rounded_down, short=lambda value: f"{value:.4g}", listing=listing)
    certificate = summary.study.certificate
    context: dict[str, Any] = {"kinds": [], "groups": [], "inputs": []}
    if summary.partition:
        context.update(kinds=list(_kinds(summary)), groups=list(_groups(summary)), inputs=list(_inputs(summary)))
    return environment.get_template("report.html").render(
        summary=summary,
        systems=[] if summary.partition else _systems(certificate),
        study=summary.study,
        run=summary.run,
        assumptions=getattr(certificate, "assumptions", ()),
        conditions=getattr(certificate, "conditions", ()),
        pictures=_pictures(summary, context["inputs"]),
        most_rows=_MOST_ROWS,
        most_components=_MOST_COMPONENTS,
        version=__version__,
        **context,
    )


def _kinds(summary: Summary) -> Iterator[dict[str, Any]]:
    network = summary.partition.network
    for index, kind in enumerate(network.kinds[:_MOST_ROWS]):
        members = network.kind_of == index
        values = {p.name: network.parameters[p.name][members] for p in kind.parameters}
        yield {
            "count": int(members.sum()),
            "equations": [
                *(f"{state}′ = {rate}" for state, rate in kind.dynamics.items()),
                *(f"{received} = M̃ · ({sent})" for received, sent in kind.coupled.items()),
                *(f"{name} = {output}" for name, output in kind.outputs.items() if name != str(output)),
            ],
            "parameters": [(name, column.min(), column.max()) for name, column in values.items()],
        }


def _systems(certificate: Any) -> list[tuple[str, list[str]]]:
    """The equations of one real system and of its small model, where they are few enough to read."""
    loop = certificate.refinement
    if hasattr(certificate, "subsystems"):
        return [
            (title, _equations(agent))
            for name, pair in list(certificate.subsystems.items())[:_MOST_ROWS]
            for title, agent in zip((name, f"The abstraction of {name}"), pair, strict=True)
        ]
    if len(loop.agents) > 1 or loop.size > 2 * _MOST_COMPONENTS or loop.blocks[0].constants:
        return []
    return [
        (name, [*(f"{x}′ = {f}" for x, f in a.dynamics.items()), *(f"{y} = {h}" for y, h in a.outputs.items())])
        for name, a in (("The real system", loop.blocks[0].agent), ("The small model", certificate.reduced))
    ]


def _equations(agent: Any) -> list[str]:
    """The first few equations, with short numbers."""
    lines = [f"{x}′ = {sp.N(f, 4)}" for x, f in agent.dynamics.items()]
    lines += [f"sends {sp.N(y, 4)} and receives {w}" for w, y in agent.coupled.items()]
    return lines if len(lines) <= 2 * _MOST_COMPONENTS else [*lines[: 2 * _MOST_COMPONENTS], "…"]


def _groups(summary: Summary) -> Iterator[dict[str, Any]]:
    partition, run = summary.partition, summary.run
    bounds = np.fmax.reduce(summary.study.certificate.bounds_at(0.0), axis=1)
    errors = None if run is None or run.errors is None else np.fmax.reduce(run.errors, axis=(0, 2))
    for index, name in enumerate(partition.names[:_MOST_ROWS]):
        members = partition.labels == index
        yield {
            "name": name,
            "size": int(members.sum()),
            "members": _spans(partition.groups[name]),
            "bound": bounds[members].max(),
            "error": None if errors is None else errors[members].max(),
        }


def _spans(names: Any) -> str:
    """Names, with consecutive numbers written as 7–20."""
    if not all(isinstance(name, int) for name in names):
        return listing(names, 5)
    runs = np.split(np.array(names), np.flatnonzero(np.diff(names) != 1) + 1)
    return listing(f"{run[0]}–{run[-1]}" if len(run) > 1 else run[0] for run in runs)


def _inputs(summary: Summary) -> Iterator[dict[str, Any]]:
    network, run = summary.partition.network, summary.run
    ranges = getattr(summary.study.certificate, "input_ranges", None)
    for index, name in enumerate(network.variable_names("inputs")):
        limits = {end for kind in network.kinds if name in map(str, kind.inputs) for end in kind.range_of(name)}
        yield {
            "name": name,
            "limits": tuple(sorted(filter(math.isfinite, limits))),
            "physical": sorted({kind.range_of(name) for kind in network.kinds if name in map(str, kind.inputs)}),
            "proved": None if ranges is None else (np.nanmin(ranges[:, index, 0]), np.nanmax(ranges[:, index, 1])),
            "seen": None if run is None else (np.nanmin(run.inputs[:, :, index]), np.nanmax(run.inputs[:, :, index])),
        }


def _pictures(summary: Summary, inputs: list[dict[str, Any]]) -> dict[str, list[dict[str, str]]]:
    """One picture per panel, so that the page can set them side by side or one under the other."""
    run = summary.run
    if run is None:
        return {"trajectories": [], "errors": [], "inputs": []}
    panels = Panels(run, summary.study.units, summary.study.time_unit)
    outputs = range(len(run.names["outputs"]))[:_MOST_COMPONENTS]
    limits = {row["name"]: row["limits"] for row in inputs}
    shown = run.names["inputs"][:_MOST_COMPONENTS]
    return {
        "trajectories": [_picture(draw, output) for output in outputs for draw in (panels.groups, panels.agents)],
        "errors": [_picture(panels.errors, output) for output in outputs],
        "inputs": [
            *(_picture(panels.inputs, index, limits.get(name, ())) for index, name in enumerate(shown)),
            *(_picture(panels.signal, name) for name in list(run.signals)[:_MOST_COMPONENTS]),
        ],
    }


def _picture(draw: Callable[..., None], *arguments: Any) -> dict[str, str]:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    draw(axes, *arguments)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return {
        "data": base64.b64encode(image.getvalue()).decode(),
        "text": f"{axes.get_title('left')}: {axes.get_ylabel()} over time",
    }
