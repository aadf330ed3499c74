"""A ranking of policies as text cells: in F, or as costs where the reward is in dollars."""

import math
from collections.abc import Sequence

from experiments.output.tables import Table, cost_kinds
from experiments.output.terminal import number
from experiments.scoring.evaluation import Result, Row
from experiments.scoring.intervals import ALL_CITIES, POOL, THESE_CITIES, Design
from experiments.scoring.ranking import interval_columns


def ranking_tables(
    title: str, rows: Sequence[Row], results: Sequence[Result], design: Design, dollars: bool
) -> list[Table]:
    """`rows` and `results` are as `rank` gives them."""
    scored = [result for result in results if not result.error]
    if not (dollars and scored):
        return [ranking_table(title, rows, design, costs=False)]
    digits = 0 if rows[0]["mean"] < -1e5 else 1
    ranking = ranking_table(f"{title}: costs in thousands of dollars", rows, design, True, digits)
    if design.populations[0] == POOL:
        ranking.header.append("row")
        for cells, row in zip(ranking.rows, rows, strict=True):
            cells.append("stored" if row["stored"] else "played")
    return [ranking, _costs_by_kind(scored, design, digits)]


def ranking_table(
    title: str, rows: Sequence[Row], design: Design, costs: bool, digits: int = 0
) -> Table:
    """In F, or in `costs` of thousands of dollars. A suite's has whole thousands, for its pool."""
    scale, on_suite = -1e-3 if costs else 1, costs and design.populations[0] == POOL
    populations, digits = ((POOL,), 0) if on_suite else (design.estimable, digits)

    def cells(row: Row) -> dict[str, str]:
        def interval(column: str, name: str, factor: float, digits: int, population: str) -> str:
            ends = (row.get(end, math.nan) for end in interval_columns(name, population, design))
            low, high = (number(end, digits) for end in sorted(factor * end for end in ends))
            is_shown = low != high if on_suite else bool(low)
            return number(factor * row[column], digits) + f" [{low}; {high}]" * is_shown

        mean = "failed" if row["error"] else interval("mean", "mean", scale, digits, populations[0])
        median, worst, cvar = (number(scale * row[k], digits) for k in ("median", "worst", "cvar"))
        if on_suite:
            share = interval("pct_of_rule", "pct", 1, 1, POOL)
            found = {"mean cost": mean, "% of rule's": share, "worst tenth": cvar}
        elif costs:
            found = {"mean": mean, "median": median, "worst tenth": cvar}
        else:
            found = {"mean F": mean, "worst": worst, "CVaR 10%": cvar}
        if any(not math.isnan(other["gap_closed"]) for other in rows):
            found["gap closed"] = number(row["gap_closed"], 3)
        for at, population in enumerate(populations):
            heading = f"in {population}" if at else "more than the best" if costs else "behind best"
            behind = interval("behind_best", "behind", abs(scale), digits, population)
            found[heading] = behind * (row is not rows[0])
        ms = row["ms_per_decision"]
        return {
            "policy": row["policy"],
            **found,
            "ms": number(ms, 0 if on_suite and ms >= 10 else 2),
        }

    caption = "Differences are paired; ms is the mean time per decision."
    if on_suite:
        caption = (
            "Differences and percentages are paired; ms is the mean time per decision, for a "
            "stored row on the machine that stored it."
        )
    lines = [list(cells(row).values()) for row in rows]
    return Table(title, list(cells(rows[0])), lines, f"{_about(design, populations)} {caption}")


def markdown(table: Table) -> str:
    """For a table whose first column holds labels, and whose others hold numbers."""
    header = [name if name == "ms" else name[0].upper() + name[1:] for name in table.header]
    rows = [header, *([f"`{label}`", *cells] for label, *cells in table.rows)]
    first, *others = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([first, "|---|" + "--:|" * (len(header) - 1), *others])


def _about(design: Design, populations: Sequence[str]) -> str:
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
    named = ", or as marked ".join(about[population] for population in populations)
    return f"{sample} Brackets hold 95% intervals, which are about {named}."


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
    header = ["policy", *kinds.values(), "MWh lost"]
    return Table("Mean costs by kind, in thousands of dollars", header, rows)
