"""A suite's leaderboard: the policies that are played now, among the stored rows."""

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from experiments.scoring.episodes import City
from experiments.scoring.evaluation import Entry, Result, Row
from experiments.scoring.intervals import Design
from experiments.scoring.leaderboard import Leaderboard, play_cities, with_draws
from experiments.scoring.ranking import interval_row, rank
from experiments.suites.rows import DRIFT, actions_in
from experiments.suites.suite import Suite
from lsoc_env.base.identity import is_same

REFERENCE = "rule"  # costs are also given as a percentage of this row's


def run_suite(suite: Suite, entries: Sequence[Entry], stored: Sequence[Result]) -> Leaderboard:
    """Play the `entries` alone. One that has a stored row's label takes that row's place."""
    for row in stored:  # which the report replays
        actions_in([city for city in suite.cities if city.seeds], row)
    fresh = play_cities(suite.name, with_draws(suite.cities), entries)
    notes = [*_trained_here(suite, entries), *_drifted(suite.design, fresh, stored)]
    return Leaderboard(suite.cities, suite.design, *suite_rows(suite.design, fresh, stored), notes)


def suite_rows(
    design: Design, fresh: Sequence[Result], stored: Sequence[Result]
) -> tuple[list[Result], list[Row]]:
    """The results from the best on, and their rows of `leaderboard.csv`."""
    labels = {result.entry.label for result in fresh}
    idle, reference = (baseline(name, [*stored, *fresh]) for name in ("none", REFERENCE))
    kept = [row for row in stored if row.entry.label not in labels]
    results, rows = rank([*fresh, *kept], idle, design)
    for result, row in zip(results, rows, strict=True):
        row |= {"stored": bool(result.stored), "cost": -row["mean"], "pct_of_rule": math.nan}
        if reference and not result.error:
            percentage = 100 * design.ratio_terms(result.f, reference.f)
            row |= interval_row("pct_of_rule", "pct", percentage, design)
            row["pct_of_rule"] = 100 * (row["mean"] / float(design.mean(reference.f)))  # exactly
    return results, rows


def baseline(name: str, results: Sequence[Result]) -> Result | None:
    """The first result of the built-in policy with this name, under its own label."""
    scored = (result for result in results if not result.error)
    return next((r for r in scored if r.entry.label == r.entry.name == name), None)


def _drifted(design: Design, fresh: Sequence[Result], stored: Sequence[Result]) -> Iterator[str]:
    for row in stored:
        if result := baseline(row.entry.label, fresh):
            change = float(design.mean(result.f) / design.mean(row.f)) - 1
            if abs(change) > DRIFT:
                yield (
                    f"warning: {row.entry.label} costs {change:+.1%} against its stored row. Its "
                    "options or its code are not those of the row."
                )


def _trained_here(suite: Suite, entries: Sequence[Entry]) -> Iterator[str]:
    for entry in entries:
        if (grid_seed := _trained_on(entry, suite.cities)) in suite.fingerprints:
            yield (
                f"warning: {entry.label} was trained on city {grid_seed}, which is one of "
                f"{suite.name}'s, so its score does not compare with the others."
            )


def _trained_on(entry: Entry, cities: Sequence[City]) -> int | None:
    """The grid seed, where a file of `lsoc train` or `lsoc tune` tells of a single city.

    With several, those commands take training cities. No other policy tells what it has seen.
    """
    with contextlib.suppress(Exception):  # it is someone else's file, or tells nothing
        if entry.name.endswith(".zip"):
            with np.load(entry.name, allow_pickle=False) as model:
                about = json.loads(str(model["about"]))
            for problem, _, grid_seed in cities:
                mark = about.get("identity", "")
                if about["problem"] == problem.key or is_same(mark, problem.identity):
                    return grid_seed
        if entry.label.endswith(".json"):
            made_by = json.loads(Path(entry.label).read_bytes())["made_by"]
            return int(made_by["settings"]["grid_seed"])
    return None
