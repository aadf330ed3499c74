"""A run's tables as text cells, for the terminal, the report and LaTeX alike."""

import math
import re
from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

from pylatexenc.latexencode import unicode_to_latex

from experiments.output.terminal import number
from experiments.scoring.evaluation import Row
from experiments.scoring.statistics import cvar
from experiments.studies.study import TABLE_COLUMNS, Run

COST = "cost"  # an `F_scale` of tables and charts alone: thousands of dollars
_HEADINGS = ("F", "% CURT", "% TRANSF", "% CABLE")


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


def run_tables(run: Run) -> list[Table]:
    tables = []
    for protocol in run.study.protocols:
        of_protocol = [row for row in run.summary if row["protocol"] == protocol]
        rows = [row for row in run.differences if row["protocol"] == protocol]
        if run.problem.dollars:
            tables += _cost_differences(run, rows)
            continue
        for _, of_case in groupby(of_protocol, lambda row: row["case"]):
            tables.append(_case_table(list(of_case)))
        pairs = {(row["policy"], row["versus"]): row for row in rows}
        labels = list(dict.fromkeys(label for pair in pairs for label in pair))
        if neighbours := [pairs[pair] for pair in pairwise(labels)]:
            tables.append(_difference_table(neighbours))
    return tables + (_sampled_tables(run) if run.sampled else [])


def _sampled_tables(run: Run) -> list[Table]:
    study = run.study
    about = f"{study.name}, plan protocol, {study.samples} plain samples of {study.scenarios}"
    statistics = [row for row in run.sampled if row["statistic"] != "ranking"]
    cells = []
    for (case, policy), rows in groupby(statistics, lambda row: (row["case"], row["policy"])):
        cells.append([f"{policy}, {case}"])
        for row in rows:
            median, least, most = (number(row[key]) for key in ("median", "least", "most"))
            cells[-1] += [f"{median} [{least}; {most}]" if median else "", number(row["paper"])]
    header = ["policy", *(name for heading in _HEADINGS for name in (heading, "paper"))]
    tables = [Table(f"{about}: median [range]", header, cells)]
    rankings = [
        [row["policy"], row["case"], f"{row['holds']} of {row['samples']}"]
        for row in run.sampled
        if row["statistic"] == "ranking"
    ]
    if rankings:
        tables.append(Table(f"{about}: the paper's rankings", ["in F", "case", "holds"], rankings))
    return tables


def _case_table(rows: list[Row]) -> Table:
    first = rows[0]
    published = next((row["paper_table"] for row in rows if row["paper_table"]), "")
    title = f"{first['experiment']}, {first['protocol']} protocol, {first['case']} case"
    header = ["policy"]
    for heading in ("raw F" if first["F_scale"] == "raw" else "F", *_HEADINGS[1:]):
        header += [heading, "paper"] if published else [heading]
    has_gap = any(not math.isnan(row["gap_closed"]) for row in rows)
    cells, prefixes = [], ["", "paper_"] if published else [""]
    for row in rows:
        line = [row["policy"] + ("" if row["in_paper"] == "yes" else " *")]
        line += [number(row[prefix + name]) for name in TABLE_COLUMNS for prefix in prefixes]
        cells.append(line + [number(row["gap_closed"], 3)] * has_gap)
    return Table(
        title + (f" (the paper's Table {published})" if published else ""),
        header + ["gap closed"] * has_gap,
        cells,
        "* not in the paper" if any(row["in_paper"] == "no" for row in rows) else "",
    )


def _difference_table(rows: list[Row]) -> Table:
    title = "{experiment}, {protocol} protocol, paired differences on {episodes} sampled episodes"
    cells = []
    for row in rows:
        digits = 2 if abs(row["F_difference"]) < 1000 else 0
        figures = (number(row[name], digits, "+") for name in ("F_difference", "low_95", "high_95"))
        cells.append([f"{row['policy']} − {row['versus']}", *figures])
    return Table(title.format(**rows[0]), ["policies", "mean F", "95% from", "to"], cells)


def _cost_differences(run: Run, rows: list[Row]) -> list[Table]:
    """How much more each policy costs than the next cheaper one, from one protocol's pairs."""
    if not rows:
        return []
    protocol, more = rows[0]["protocol"], {}
    for row in rows:
        mean, low, high = (row[name] / 1000 for name in ("F_difference", "low_95", "high_95"))
        more[row["versus"], row["policy"]] = mean, low, high
        more[row["policy"], row["versus"]] = -mean, -high, -low
    results = [r for r in run.results if r.entry.protocol == protocol and not r.entry.is_bound]
    results.sort(key=lambda result: -run.probability @ result.f)
    digits = 0 if run.probability @ results[0].f < -1e5 else 1
    cells = [
        [f"{dearer} − {cheaper}", *(number(value, digits, "+") for value in more[dearer, cheaper])]
        for cheaper, dearer in pairwise(result.entry.label for result in results)
    ]
    title = "Each against the next cheaper one, in thousands of dollars"
    title += f" ({protocol} protocol)" * (len(run.study.protocols) > 1)
    return [Table(title, ["policies", "costs more", "95% from", "to"], cells)]


def sweep_points(run: Run) -> list[Row]:
    """The summary's rows. In dollars, `F` is the cost, and the worst case is the worst tenth."""
    points = [row | {"parameter": run.parameter, "value": run.value} for row in run.summary]
    if run.problem.dollars:
        f = {(result.entry.protocol, result.entry.label): result.f for result in run.results}
        weight = run.probability / run.probability.sum()
        for row in points:
            of_policy = f[row["protocol"], row["policy"]]
            value = cvar(of_policy, weight) if row["case"] == "worst" else weight @ of_policy
            row |= {"F": -value / 1000, "F_scale": COST}
    return points


def sweep_tables(runs: list[Run]) -> list[Table]:
    """For each swept key and protocol, a row for each value."""
    tables = []
    for parameter, group in groupby(runs, lambda run: run.parameter):
        variants = list(group)
        for protocol in variants[0].study.protocols:
            points = ([r for r in sweep_points(v) if r["protocol"] == protocol] for v in variants)
            found = [{(row["policy"], row["case"]): row for row in rows} for rows in points]
            labels = list(dict.fromkeys(label for rows in found for label, _ in rows))
            cells = [
                [str(run.value), *(_both_cases(rows, label) for label in labels)]
                for run, rows in zip(variants, found, strict=True)
            ]
            cases = "average F / worst F"
            if all(run.problem.dollars for run in variants):
                cases = "mean cost / worst tenth, in thousands of dollars"
            title = f"{variants[0].study.name}, {protocol} protocol, {cases}"
            tables.append(Table(title, [parameter, *labels], cells))
    return tables


def _both_cases(rows: dict[tuple[str, str], Row], label: str) -> str:
    found = [rows[label, case] for case in ("average", "worst") if (label, case) in rows]
    return " / ".join(number(r["F"]) + " raw" * (r["F_scale"] == "raw") for r in found)


def cost_kinds(ledger_names: Iterable[str]) -> dict[str, str]:
    """The names that are costs, with their headings: from lost load to the charge at the end."""
    kinds = [name for name in ledger_names if name.endswith("_usd")]
    # The ledger lists our costs up to lost load, and then that charge and those of a user's parts.
    ours = kinds.index("lost_load_usd") + 1 if "lost_load_usd" in kinds else 0
    kinds[:ours] = kinds[:ours][::-1]
    return {kind: kind.removesuffix("_usd").replace("_", " ") for kind in kinds}


def latex(tables: list[Table]) -> str:
    """Table environments for the booktabs package."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    lines = []
    for table in tables:
        caption = _escaped("; ".join(filter(None, [table.title, table.caption])))
        lines += [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}", r"\toprule"]
        lines += [line(table.header), r"\midrule", *map(line, table.rows), r"\bottomrule"]
        lines += [r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)


def _escaped(text: str) -> str:
    """After a row's end, LaTeX would take `*` or `[` for an option of it."""
    special = {"|": r"\textbar{}", "*": "{*}", "[": "{[}", "]": "{]}", "−": "$-$", "\n": " "}
    parts = re.split(r"([|*\[\]−\n])", text)
    return "".join(
        special.get(part)
        or unicode_to_latex(part, unknown_char_policy="unihex", unknown_char_warning=False)
        for part in parts
    )
