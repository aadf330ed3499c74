"""The report's charts."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from experiments.output.report.axes import (
    add_legend,
    new_panels,
    policy_styles,
    shortened,
    tick_costs,
)
from experiments.output.tables import COST
from experiments.scoring.evaluation import Result, Row
from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem
from lsoc_env.render import COLOURS

TIMELINE_ROWS = 60
_LABEL = {"textcoords": "offset points", "va": "center", "size": 8}


def timeline(problem: Problem, levels: Array, title: str) -> Figure:
    """A plan (hours, curtailable), from each notice to its release."""
    loads = np.argsort(-levels.sum(0), kind="stable")[: min(TIMELINE_ROWS, levels.any(0).sum())]
    figure, (axes,) = new_panels(1, 1.6 + 0.16 * len(loads))
    for row, load in enumerate(loads):
        starts = np.flatnonzero(np.diff(levels[:, load], prepend=0))
        for start, end in zip(starts, [*starts[1:], len(levels)], strict=True):
            level, notice = levels[start, load], start - problem.contracts.notice_hours[load]
            axes.barh(row, end - start, 0.8, start, color=COLOURS["curtailed"], alpha=level)
            axes.plot(notice, row, "k", marker=">" if level else "x", markersize=4)
    names = problem.grid.loads.name[problem.contracts.load[loads]]
    axes.set_yticks(range(len(loads)), names, fontsize=7)
    axes.set(xlim=(-0.3, len(levels)), ylim=(max(len(loads), 1) - 0.4, -0.6), title=title)
    axes.set_xlabel("hour (▶ notice, × notice of release)")
    used = np.unique(levels[levels > 0])
    keys = [Patch(color=COLOURS["curtailed"], alpha=level, label=f"{level:.0%}") for level in used]
    figure.legend(handles=keys, loc="outside right upper", frameon=False)
    return figure


def spread(results: list[Result], weight: Array | None) -> Figure:
    """A mark for each scenario, with an area in proportion to any `weight`."""
    area = 9 if weight is None else (9 * len(weight) * weight).clip(min=1)
    figure, (axes,) = new_panels(1, 1.2 + 0.33 * len(results))
    styles = policy_styles([result.entry.label for result in results])
    rng = np.random.default_rng(0)
    for row, result in enumerate(results):
        jitter = rng.uniform(-0.25, 0.25, len(result.f))
        axes.scatter(result.f, row + jitter, area, alpha=0.6, **styles[result.entry.label])
    names = [f"{shortened(result.entry.label)} ({result.entry.protocol})" for result in results]
    axes.set_yticks(range(len(results)), names)
    axes.set(xlabel="raw F, a mark for each scenario", ylim=(len(results) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    return figure


def _series(points: list[Row]) -> dict[tuple[str, str], dict[str, dict[str, list[Row]]]]:
    """Rows by (parameter, protocol), policy and case."""
    found: dict[Any, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in points:
        found[row["parameter"], row["protocol"]][row["policy"]][row["case"]].append(row)
    return found


def _axis(case: str, rows: list[Row]) -> str:
    scales = {row["F_scale"] for row in rows if row["case"] == case}
    if scales == {COST}:
        return f"{'mean cost' if case == 'average' else 'worst tenth'}, thousands of dollars"
    scale = " (Base = 100)" if scales == {"base=100"} else " (raw)" if len(scales) == 1 else ""
    return f"{case} F{scale}"


def _are_costs(points: list[Row]) -> bool:
    """Costs take a logarithmic axis, on which the best policies do not crowd together."""
    return all(row["F_scale"] == COST and row["F"] > 0 for row in points)


def tradeoff(points: list[Row]) -> Figure:
    """A policy's points over the first sweep are joined, and labelled with the swept value."""
    series = _series([row for row in points if row["parameter"] == points[0]["parameter"]])
    figure, panels = new_panels(len(series))
    styles = policy_styles([row["policy"] for row in points])
    for axes, ((parameter, protocol), policies) in zip(panels, series.items(), strict=True):
        for policy, cases in policies.items():
            average, worst = ([row["F"] for row in cases[case]] for case in ("average", "worst"))
            axes.plot(average, worst, gid=policy, markersize=7, fillstyle="none", **styles[policy])
            if np.ptp(average) + np.ptp(worst) > 0:
                for at, row in enumerate(cases["worst"]):  # on alternate sides, to keep them apart
                    side = {"xytext": (-8 if at % 2 else 8, 0), "ha": "right" if at % 2 else "left"}
                    axes.annotate(row["value"], (average[at], worst[at]), **_LABEL, **side)
        title = f"{protocol} protocol" + (f", by {parameter}" if parameter else "")
        if _are_costs(points) and len(series) == 1:  # there is no other protocol to tell it from
            title = parameter and f"by {parameter}"
        axes.set(title=title, xlabel=_axis("average", points), ylabel=_axis("worst", points))
        axes.xaxis.set_major_locator(MaxNLocator(5))
        if _are_costs(points):
            axes.set(xscale="log", yscale="log")
            tick_costs(axes.xaxis)
            tick_costs(axes.yaxis)
    add_legend(figure)
    return figure


def sweeps(points: list[Row]) -> Figure | None:
    if not points[0]["parameter"]:
        return None
    series = _series(points)
    figure, panels = new_panels(len(series), 3.2)
    styles = policy_styles([row["policy"] for row in points])
    for axes, ((parameter, protocol), policies) in zip(panels, series.items(), strict=True):
        for policy, cases in policies.items():
            values = [str(row["value"]) for row in cases["average"]]
            axes.plot(values, [row["F"] for row in cases["average"]], gid=policy, **styles[policy])
        axes.set(title=f"{protocol} protocol", xlabel=parameter, ylabel=_axis("average", points))
        if _are_costs(points):
            axes.set_yscale("log")
            tick_costs(axes.yaxis)
    add_legend(figure)
    return figure


def convergence(results: list[Result]) -> Figure | None:
    changes = {r.entry.label: r.calibration.change for r in results if r.calibration}
    if not changes:
        return None
    figure, (axes,) = new_panels(1, 3.2)
    styles = policy_styles([result.entry.label for result in results])
    for label, change in changes.items():
        iteration, shown = np.arange(len(change)) + 1, np.where(change > 0, change, np.nan)
        axes.plot(iteration, shown, gid=label, markersize=3, **styles[label])
    axes.set(xlabel="iteration", ylabel="relative change of the table", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    add_legend(figure)
    return figure
