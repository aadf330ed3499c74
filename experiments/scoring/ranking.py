"""From results by episode to a row for each policy, and one for each pair."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from experiments.scoring.evaluation import Result, Row
from experiments.scoring.intervals import Design
from experiments.scoring.scores import STATISTICS
from experiments.scoring.statistics import cvar, gap_closed, median
from lsoc_env.base.arrays import Array

_COLUMNS = (
    *("policy", "mean", "worst", "cvar", "gap_closed"),
    *("gain_over_none", "gain_low_95", "gain_high_95"),
    *("behind_best", "behind_low_95", "behind_high_95"),
    *("ms_per_decision", *STATISTICS[1:], "episodes", "error"),
    *("median", "mean_low_95", "mean_high_95", "population"),
)


def interval_columns(name: str, population: str, design: Design) -> tuple[str, str]:
    """The main population's have no suffix: `gain_low_95`, then `gain_low_95_these_cities`."""
    suffix = "" if population == design.populations[0] else f"_{population.replace(' ', '_')}"
    return f"{name}_low_95{suffix}", f"{name}_high_95{suffix}"


def interval_row(column: str, name: str, values: Array, design: Design) -> Row:
    """The mean of the `values` as that `column`, and its interval for each population."""
    row: Row = {}
    for population in design.populations:
        row[column], *ends = design.interval(values, population)
        row |= zip(interval_columns(name, population, design), ends, strict=True)
    return row


def rank(
    results: Sequence[Result], idle: Result | None, design: Design
) -> tuple[list[Result], list[Row]]:
    """The results and their rows of `leaderboard.csv`. `idle` did nothing.

    The best comes first, then those that failed, and last any bound.
    """
    results = sorted(
        results, key=lambda r: (r.entry.is_bound, math.inf if r.error else -float(design.mean(r.f)))
    )
    idle_f = idle.f if idle else np.full(len(design.weight), math.nan)
    bounds = (float(design.mean(r.f)) for r in results if r.entry.is_bound and not r.error)
    bound, rows = next(bounds, None), []
    for result in results:
        row: Row = dict.fromkeys(_COLUMNS, math.nan)
        row |= {"policy": result.entry.label, "episodes": len(design.weight)}
        row |= {"error": result.error, "population": design.populations[0]}
        rows.append(row)
        if result.error:
            continue
        f = result.f
        row |= zip(STATISTICS[1:], design.mean(result.statistics[:, 1:]).tolist(), strict=True)
        row |= interval_row("mean", "mean", f, design)
        row |= interval_row("gain_over_none", "gain", f - idle_f, design)
        row |= interval_row("behind_best", "behind", results[0].f - f, design)
        row["worst"], row["cvar"] = float(f.min()), cvar(f, design.weight)
        row["median"] = median(f, design.weight)
        row["gap_closed"] = gap_closed(row["mean"], float(design.mean(idle_f)), bound)
        if result.seconds.size:
            seconds = result.seconds.mean(1)  # a fixed plan has one row for all episodes
            row["ms_per_decision"] = 1000 * float((design.weight * seconds).sum())
    return results, rows


def pair_rows(results: Sequence[Result], design: Design, scale: float = 1.0) -> list[Row]:
    """The mean of `scale` · (F − the other's F) for each pair of policies, and each population."""
    played = [result for result in results if not (result.error or result.entry.is_bound)]
    rows = []
    for one, other in combinations(played, 2):
        for population in design.populations:
            row: Row = {"policy": one.entry.label, "versus": other.entry.label}
            interval = design.interval(scale * one.f - scale * other.f, population)
            row |= zip(("F_difference", "low_95", "high_95"), interval, strict=True)
            rows.append(row | {"episodes": len(design.weight), "population": population})
    return rows
