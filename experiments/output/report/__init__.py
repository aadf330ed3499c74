"""`report.html`, with its figures as PNG and PDF and its tables as LaTeX."""

from pathlib import Path

import numpy as np

from experiments.output.report.page import Charts, Content, write_report
from experiments.output.tables import COST, Table, sweep_points
from experiments.scoring.evaluation import Row
from experiments.scoring.leaderboard import Leaderboard
from experiments.scoring.scenarios import of_seeds
from experiments.studies.config import Study
from experiments.studies.study import Run


def write_study_report(folder: Path, study: Study, runs: list[Run], tables: list[Table]) -> None:
    first = next(run for run in runs if run.results)
    notes = [f"{first.coverage()}.", *first.problem.notes, *first.notes]
    notes += [f"{label} failed {error}" for label, error in first.failed.items()]
    if study.sweep:
        notes.append(
            f"The map, the timeline and the spread show {first.parameter} = {first.value}."
        )
    if study.paper:
        notes.append(
            "The paper's grid is not public: its figures are from another grid than these."
        )
    points = [point for run in runs for point in sweep_points(run)]
    if not study.sweep:  # in the ranking's order, so that a policy has one colour in all charts
        place = {row["policy"]: at for at, row in enumerate(first.ranking)}
        points.sort(key=lambda point: place.get(point["policy"], 0))
    weight = first.design.weight if first.design else None
    charts = Charts(first.ranked or first.results, weight, first.ranking, points)
    title = f"{study.name}: {study.title}".removesuffix(": ")
    shown = first.problem, first.draws, first.probability, first.results
    write_report(folder, Content(title, notes, tables, *shown, charts))


def write_leaderboard_report(folder: Path, board: Leaderboard, tables: list[Table]) -> None:
    (problem, seeds, _), design = board.shown, board.design
    notes = [*problem.notes, *board.notes]
    if len(board.cities) > 1:
        notes.append(f"The map and the timeline show one of {len(board.cities)} cities.")
    notes += [f"{r.entry.label} failed {r.error}" for r in board.results if r.error]
    if any(result.stored for result in board.results):
        notes.append(
            "A policy marked as stored was not run now. Its costs are those that were stored with "
            "the suite, and the map replays its stored actions."
        )
    scored = [r.marked("stored") if r.stored else r for r in board.results if not r.error]
    sound = zip((row for row in board.rows if not row["error"]), scored, strict=True)
    rows: list[Row] = [row | {"policy": result.entry.label} for row, result in sound]
    scale, worst, name = (-1e-3, "cvar", COST) if problem.dollars else (1, "worst", "raw")
    common = {"protocol": "closed-loop", "parameter": "", "value": "", "F_scale": name}
    points = [
        common | {"policy": row["policy"], "case": case, "F": scale * row[column]}
        for row in rows
        for case, column in [("average", "mean"), ("worst", worst)]
    ]
    charts = Charts(scored, design.weight, rows if problem.dollars else [], points)
    weight = None if design.stratum is None else design.weight[: len(seeds)]
    on_shown = [result.take(np.arange(len(seeds))) for result in scored]
    shown = problem, of_seeds(problem, seeds), weight, on_shown
    write_report(folder, Content(tables[0].title, notes, tables, *shown, charts))
