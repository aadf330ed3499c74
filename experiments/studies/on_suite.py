"""Running a study on a published suite: its policies are played, and the stored rows are added."""

import time

from experiments.scoring.evaluation import Entry
from experiments.scoring.leaderboard import Leaderboard
from experiments.scoring.scenarios import of_seeds
from experiments.studies.config import Study
from experiments.studies.study import Run, difference_rows, summary_rows
from experiments.suites.board import baseline, run_suite
from experiments.suites.rows import stored_rows
from experiments.suites.suite import Suite
from lsoc_env.base.errors import InputError


def run_on_suite(study: Study, suite: Suite) -> tuple[Run, Leaderboard]:
    """The Run's results span all cities, while its Problem and draws are the first city's."""
    began, stored, design = time.perf_counter(), stored_rows(suite, needed=False), suite.design
    entries = [study.entry(label) for label in study.policies]
    # Base sets the scale of F and `none` the start of the gap, so both are always there.
    present = {*study.policies, *(row.entry.label for row in stored)}
    entries += [Entry(name, name, {}) for name in ("base", "none") if name not in present]
    board = run_suite(suite, entries, stored)
    base, idle = (baseline(name, [*stored, *board.results]) for name in ("base", "none"))
    if not (base and idle):
        raise InputError(f"{study.name}: the fixed policies failed")
    results = [result for result in board.results if not result.error]
    problem, seeds, _ = board.shown
    run = Run(study, problem, of_seeds(problem, seeds), design.weight, results, design)
    run.notes = board.notes
    run.failed = {result.entry.label: result.error for result in board.results if result.error}
    for case in ("worst", "average"):
        run.summary += summary_rows(run, case, base, idle)
    run.differences = difference_rows(study, results, design, float(design.mean(base.f)))
    run.seconds = time.perf_counter() - began
    return run, board
