"""The charts of a task in dollars, on scales that keep the best policies apart."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from experiments.output.report.axes import (
    add_legend,
    new_panels,
    policy_styles,
    shortened,
    tick_costs,
)
from experiments.scoring.evaluation import Result, Row
from lsoc_env.base.arrays import Array

NEAR = 2  # a policy that costs at most this many times the best is near it


def ranking(rows: Sequence[Row]) -> Figure:
    """Left, all mean costs. Right, what those near the best cost more, with paired intervals."""
    figure, (means, extras) = new_panels(2, 1.4 + 0.36 * len(rows))
    names, best = [row["policy"] for row in rows], -rows[0]["mean"]
    styles = policy_styles(names)
    near = [at for at, row in enumerate(rows) if at < 2 or -row["mean"] <= NEAR * best]
    for at, row in enumerate(rows):
        style = styles[row["policy"]]
        # With few cities, the main intervals are blank.
        of = "_these_cities" * (
            math.isnan(row["mean_low_95"]) and "mean_low_95_these_cities" in row
        )
        cost = [-row[name] / 1000 for name in ("mean", f"mean_high_95{of}", f"mean_low_95{of}")]
        extra = [row[f"behind_{name}"] / 1000 for name in ("best", f"low_95{of}", f"high_95{of}")]
        for axes, (mean, low, high) in [(means, cost), (extras, extra)][: 1 + (at in near)]:
            reach = None if math.isnan(low) else [[mean - low], [high - mean]]
            axes.errorbar(mean, at, xerr=reach, capsize=3, **style)
    if all(row["mean"] < 0 for row in rows):
        means.set_xscale("log")
        tick_costs(means.xaxis)
    extras.axvline(0, color="#777777", linewidth=0.8)
    extras.xaxis.set_major_formatter("{x:,.10g}")
    for axes, shown in [(means, range(len(rows))), (extras, near)]:
        axes.set_yticks(shown, [shortened(names[at]) for at in shown])
        axes.set_ylim(len(rows) - 0.4, -0.6)
    means.set(title="All policies", xlabel="mean cost, thousands of dollars")
    extras.set(title="Those near the best", xlabel="more than the best, thousands of dollars")
    return figure


def exceedance(results: Sequence[Result], weight: Array) -> Figure:
    """For each cost, the weighted share of the episodes that cost at least as much."""
    figure, (axes,) = new_panels(1)
    styles = policy_styles([result.entry.label for result in results])
    for result in results:
        order, label = np.argsort(result.f, kind="stable"), result.entry.label
        cost, share = -result.f[order] / 1000, 100 * weight[order].cumsum()
        axes.step(cost, share, where="post", gid=label, markersize=3, linewidth=1, **styles[label])
    axes.set(xlabel="an episode's cost, thousands of dollars", yscale="log")
    axes.set_ylabel("% of episodes that cost at least this")
    tick_costs(axes.yaxis)
    if any((result.f < 0).any() for result in results):
        axes.set_xscale("log")
        tick_costs(axes.xaxis)
    add_legend(figure)
    return figure
