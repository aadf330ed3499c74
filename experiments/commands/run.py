"""Run a study, show its tables, and write its results and report to DIR/NAME."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from experiments.commands import flags
from experiments.output.leaderboard import ranking_tables
from experiments.output.report import write_leaderboard_report, write_study_report
from experiments.output.results import write_leaderboard, write_run
from experiments.output.tables import Table, run_tables, sweep_tables
from experiments.output.terminal import note, say, show_notes, show_table
from experiments.scoring.parallel import workers
from experiments.scoring.unfinished import UNFINISHED, resumable
from experiments.studies.config import Study, find_studies
from experiments.studies.on_suite import run_on_suite
from experiments.studies.study import Run, run_study
from experiments.suites.suite import Suite
from lsoc_env.base.errors import listing
from lsoc_env.base.storage import staged

EXAMPLE = "lsoc run exp1 --policies rh,base --protocol plan --quick"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", help="event, exp1 to exp5, all, sensitivity, frontier, ablation, or a TOML file"
    )
    flags.add_path(parser, "--out", "DIR", "(results)", default=Path("results"))
    flags.add_names(parser, "--policies", "A,B", "names, saved models or file.py:factory")
    parser.add_argument("--protocol", choices=["plan", "closed-loop", "both"], help="(both)")
    flags.add_count(parser, "--scenarios", "(the study's)")
    flags.add_count(parser, "--seed", "of scenarios and calibration (0)", least=0)
    parser.add_argument(
        "--quick", action="store_true", help="few scenarios and iterations, for a first look"
    )
    flags.add_sampling_flags(parser)
    flags.add_solver(parser)
    flags.add_worker_flags(parser)
    flags.add_time_limit(parser)
    flags.add_world_flags(parser)


def run(args: argparse.Namespace) -> int:
    changes = flags.given(args, ["policies", "protocol", "scenarios", "seed", "solver"])
    changes |= flags.given(args, ["stratified", "pool"])
    if args.stratified is False:
        changes.setdefault("pool", None)
    if task := flags.task_changes(args):
        changes["task"] = task
    studies = [Study.read(path).changed(changes, args.study) for path in find_studies(args.study)]
    with workers(args.jobs, args.cluster, args.time_limit), resumable(args.out / UNFINISHED):
        return max(_run_one(study.quick() if args.quick else study, args.out) for study in studies)


def _tables(study: Study, runs: list[Run]) -> list[Table]:
    if study.sweep:
        return sweep_tables(runs)
    (run,) = runs
    if run.design and run.ranking:
        costs = ranking_tables(study.name, run.ranking, run.ranked, run.design, dollars=True)
        return costs + run_tables(run)
    return run_tables(run)


def _run_one(study: Study, out: Path) -> int:
    if keys := study.against_suite():
        note(
            f"the flags change {listing(keys)}, so this is not the suite {study.suite}: the "
            "scenarios are drawn anew, and no stored rows are shown"
        )
        study = study.changed({"suite": None}, study.name)
    if study.suite:
        return _run_on_suite(study, Suite.load(study.suite), out / study.name)
    variants, folder, runs = list(study.variants()), out / study.name, []
    told: set[str] = set()
    for parameter, value, variant in variants:
        problem = variant.task.build()
        flags.prepare_folder(folder)
        show_notes(text for text in problem.notes if text not in told)
        told.update(problem.notes)
        title = f"{study.name}, {parameter} = {value}" if parameter else study.name
        runs.append(run_study(variant, problem, title, not study.sweep))
        runs[-1].parameter, runs[-1].value = parameter, value
    tables = _tables(study, runs)
    report = partial(write_study_report, study=study, runs=runs, tables=tables)
    return _finish(study, runs, tables, folder, report)


def _run_on_suite(study: Study, suite: Suite, folder: Path) -> int:
    flags.prepare_folder(folder)
    run, board = run_on_suite(study, suite)
    tables = ranking_tables(suite.title, board.rows, board.results, board.design, dollars=True)

    def report(scratch: Path) -> None:
        write_leaderboard(scratch, board, show_seeds=True)
        write_leaderboard_report(scratch, board, tables)

    return _finish(study, [run], tables, folder, report)


def _finish(
    study: Study, runs: list[Run], tables: list[Table], folder: Path, report: Callable[[Path], None]
) -> int:
    """Show the tables, write the files, and return the exit code."""
    first = runs[0]
    say(f"\n{study.name}: {study.title}".removesuffix(": "))
    say(f"{first.problem.grid}; {first.coverage()}")
    for table in tables:
        show_table(table.title, table.header, table.rows)
    for caption in {table.caption for table in tables} - {""}:
        say(f"\n{caption}")
    show_notes(dict.fromkeys(text for run in runs for text in run.notes))
    failed = {label: error for run in runs for label, error in run.failed.items()}
    for label, error in failed.items():
        note(f"policy {label} failed {error}", "error")
    if not any(run.results for run in runs):
        return 1
    with staged(folder) as scratch:
        write_run(scratch, study, runs)
        report(scratch)
    say(f"\nResults are in {folder}; open {folder / 'report.html'}")
    return int(bool(failed))
