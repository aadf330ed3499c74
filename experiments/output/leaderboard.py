"""A ranking of policies as text cells: in F, or as costs where the reward is in dollars."""

import math
from collections.abc import Sequence
from dataclasses import replace

from experiments.output.tables import Table, cost_kinds
from experiments.output.terminal import number
from experiments.scoring.evaluation import Result, Row
from experiments.scoring.intervals import ALL_CITIES, POOL, THESE_CITIES, Design
from experiments.scoring.ranking import interval_columns


def ranking_tables(
    title: str, rows: Sequence[Row], results: Sequence[Result], design: Design, dollars: bool
) -> list[Table]:
    """`rows` are the `policy_rows` of the `results`."""
    scored = [result for result in results if not result.error]
    if not (dollars and scored):
        return [_ranking(title, rows, design, 1.0, 0)]
    digits = 0 if rows[0]["mean"] < -1e5 else 1
    title = f"{title}: costs in thousands of dollars"
    if design.populations[0] == POOL:
        return [suite_table(title, rows, design), _costs_by_kind(scored, design, digits)]
    ranking = _ranking(title, rows, design, -1e-3, digits)
    return [ranking, _costs_by_kind(scored, design, digits)]


def suite_table(title: str, rows: Sequence[Row], design: Design, marked: bool = True) -> Table:
    """With `marked`, a last column tells the stored rows from those that were played."""

    def interval(row: Row, column: str, name: str, factor: float, digits: int = 0) -> str:
        ends = (factor * row.get(end, math.nan) for end in interval_columns(name, POOL, design))
        low, high = (number(end, digits) for end in sorted(ends))
        return number(factor * row[column], digits) + f" [{low}; {high}]" * (low != high)

    header = ["policy", "mean cost", "% of rule's", "worst tenth", "more than the best", "ms"]
    cells = [
        [
            row["policy"],
            "failed" if row["error"] else interval(row, "mean", "mean", -1e-3),
            interval(row, "pct_of_rule", "pct", 1, 1),
            number(-1e-3 * row["cvar"], 0),
            interval(row, "behind_best", "behind", 1e-3) * (row is not rows[0]),
            number(row["ms_per_decision"], 2 if row["ms_per_decision"] < 10 else 0),
            *["stored" if row["stored"] else "played"] * marked,
        ]
        for row in rows
    ]
    caption = (
        f"{about_intervals(replace(design, populations=(POOL,)))} Differences and percentages are "
        "paired; ms is the mean time per decision, for a stored row on the machine that stored it."
    )
    return Table(title, header + ["row"] * marked, cells, caption)


def markdown(table: Table) -> str:
    """For a table whose first column holds labels, and whose others hold numbers."""
    header = [name if name == "ms" else name[0].upper() + name[1:] for name in table.header]
    rows = [header, *([f"`{label}`", *cells] for label, *cells in table.rows)]
    first, *others = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([first, "|---|" + "--:|" * (len(header) - 1), *others])


def about_intervals(design: Design) -> str:
    """How the episodes were sampled, and what population the intervals are about."""
    count, cities = len(design.weight), ALL_CITIES in design.populations
    sample = f"A plain sample of {count:,} episodes."
    if design.pool is not None:
        sample = (
            f"{count:,} episodes, stratified from a pool of {design.pool.sum():,} and weighted."
        )
    about = {
        POOL: "that pool",
        THESE_CITIES: f"all episodes of {'these cities' if cities else 'this city'}",
        ALL_CITIES: "cities in general",
    }
    populations = ", or as marked ".join(about[population] for population in design.estimable)
    return f"{sample} Brackets hold 95% intervals, which are about {populations}."


def _ranking(title: str, rows: Sequence[Row], design: Design, scale: float, digits: int) -> Table:
    """A negative `scale` turns F into a cost."""
    costs = scale < 0

    def interval(row: Row, column: str, name: str, population: str, factor: float) -> str:
        ends = (row.get(end, math.nan) for end in interval_columns(name, population, design))
        low, high = (number(end, digits) for end in sorted(factor * end for end in ends))
        return number(factor * row[column], digits) + f" [{low}; {high}]" * bool(low)

    behind = "more than the best" if costs else "behind best"
    shown = (
        {"median": "median", "cvar": "worst tenth"}
        if costs
        else {"worst": "worst", "cvar": "CVaR 10%"}
    )
    has_gap = any(not math.isnan(row["gap_closed"]) for row in rows)
    main, *others = design.estimable
    header = ["policy", "mean" if costs else "mean F", *shown.values(), *["gap closed"] * has_gap]
    header += [behind, *(f"in {population}" for population in others), "ms"]
    cells = [
        [
            row["policy"],
            "failed" if row["error"] else interval(row, "mean", "mean", main, scale),
            *(number(scale * row[column], digits) for column in shown),
            *[number(row["gap_closed"], 3)] * has_gap,
            *(
                interval(row, "behind_best", "behind", population, abs(scale))
                * (row is not rows[0])
                for population in design.estimable
            ),
            number(row["ms_per_decision"], 2),
        ]
        for row in rows
    ]
    caption = f"{about_intervals(design)} Differences are paired; ms is the mean time per decision."
    return Table(title, header, cells, caption)


def _costs_by_kind(results: Sequence[Result], design: Design, digits: int) -> Table:
    kinds = cost_kinds(results[0].ledger)
    rows = [
        [
            result.entry.label,
            *(number(float(design.mean(result.ledger[kind])) / 1000, digits) for kind in kinds),
            number(float(design.mean(result.ledger["lost_kwh"])) / 1000),
        ]
        for result in results
    ]
    names = [kind.removesuffix("_usd").replace("_", " ") for kind in kinds]
    return Table(
        "Mean costs by kind, in thousands of dollars", ["policy", *names, "MWh lost"], rows
    )
