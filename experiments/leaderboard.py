"""Any policies on the same test seeds, as one table."""

import math
from dataclasses import dataclass

import numpy as np

from experiments import scenarios
from experiments.costs import cost_table
from experiments.evaluation import BOUND, STATISTICS, Entrant, Result, evaluate
from experiments.statistics import cvar, gap_closed, paired_interval
from experiments.study import Row
from experiments.tables import Table
from experiments.terminal import number
from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem
from policies.bound import why_no_bound

_MEASURES = (
    *("mean", "worst", "cvar", "gap_closed"),
    *("gain_over_none", "gain_low_95", "gain_high_95"),
    *("behind_best", "behind_low_95", "behind_high_95"),
    *("ms_per_decision", *STATISTICS[1:]),
)


@dataclass
class Leaderboard:
    problem: Problem
    seeds: range
    draws: Array
    results: list[Result]  # best first, then those that failed, then the bound
    rows: list[Row]
    notes: list[str]


def run_leaderboard(
    problem: Problem, entrants: list[Entrant], seeds: range, bound: Entrant | None
) -> Leaderboard:
    """Nothing is cached or reused here, so that the times per decision are real."""
    draws, notes = scenarios.of_seeds(problem, seeds), []
    *results, idle = evaluate(
        "policies", problem, [*entrants, Entrant("none", "none", {}, "plan")], draws, False
    )
    results.sort(key=lambda result: math.inf if result.error else -result.f.mean())
    best = results[0]
    most = None
    if bound and (reason := why_no_bound(problem)):
        notes.append(f"there is no bound, and so no gap: {reason}")
    elif bound and not best.error:
        futures, index = scenarios.distinct(problem, draws)
        results.append(evaluate(BOUND, problem, [bound], futures, True)[0].take(index))
        most = float(results[-1].f.mean())

    rows = []
    for result in results:
        values = [math.nan] * len(_MEASURES)
        if not result.error:
            f = result.f
            values = [
                *(f.mean(), f.min(), cvar(f), gap_closed(f.mean(), idle.f.mean(), most)),
                *paired_interval(f, idle.f),
                *paired_interval(best.f, f),
                1000 * result.seconds.mean() if len(result.seconds) else math.nan,
                *result.statistics[:, 1:].mean(0),
            ]
        measures = dict(zip(_MEASURES, map(float, values), strict=True))
        rows.append(
            {
                "policy": result.entrant.label,
                **measures,
                "episodes": len(seeds),
                "error": result.error,
            }
        )
    return Leaderboard(problem, seeds, draws, results, rows, notes)


def leaderboard_tables(board: Leaderboard, title: str) -> list[Table]:
    scored = [result for result in board.results if not result.error]
    costs = [cost_table(title, scored)] if board.problem.dollars and scored else []
    return [_ranking(board, title), *costs]


def _ranking(board: Leaderboard, title: str) -> Table:
    def interval(row: Row, *names: str) -> str:
        mean, low, high = (number(row[name], 0) for name in names)
        return f"{mean} [{low}; {high}]" if low else mean

    has_gap = not np.isnan([row["gap_closed"] for row in board.rows]).all()
    cells = [
        [
            row["policy"],
            "failed" if row["error"] else number(row["mean"], 0),
            *(number(row[name], 0) for name in ("worst", "cvar")),
            *[number(row["gap_closed"], 3)] * has_gap,
            interval(row, "behind_best", "behind_low_95", "behind_high_95"),
            number(row["ms_per_decision"], 2),
        ]
        for row in board.rows
    ]
    header = [
        "policy",
        "mean F",
        "worst",
        "CVaR 10%",
        *["gap closed"] * has_gap,
        "behind best [95%]",
        "ms",
    ]
    return Table(
        title,
        header,
        cells,
        "Intervals are paired, by bootstrap; ms is the mean time per decision.",
    )
