"""Run policies closed-loop on the same test seeds, and write DIR/leaderboard.csv and a report.

With --suite they play a published suite, and are shown among its stored rows. With --suite and no
policy, the stored rows are shown alone, and files are written only if --out is given.
"""

import argparse
import secrets
from pathlib import Path
from typing import Any

from experiments.commands import flags
from experiments.output.leaderboard import ranking_tables
from experiments.output.report import write_leaderboard_report
from experiments.output.results import (
    FORMAT_VERSION,
    solver_record,
    system,
    write_leaderboard,
    write_rows,
)
from experiments.output.tables import Table
from experiments.output.terminal import note, say, show_notes, show_table
from experiments.scoring.catalogue import SUITES
from experiments.scoring.episodes import plain, stratified
from experiments.scoring.evaluation import BOUND, Entry
from experiments.scoring.leaderboard import (
    Leaderboard,
    entry_of,
    run_leaderboard,
)
from experiments.scoring.parallel import workers
from experiments.scoring.ranking import pair_rows
from experiments.scoring.strata import pool_for
from experiments.scoring.tasks import SPLITS, choose_cities, fingerprint
from experiments.scoring.unfinished import UNFINISHED, resumable
from experiments.suites.board import run_suite, suite_rows
from experiments.suites.rows import stored_rows
from experiments.suites.suite import Suite
from lsoc_env.base.errors import InputError
from lsoc_env.base.storage import atomic, staged, write_json
from lsoc_env.tables.cells import decode, read_bytes
from lsoc_env.task.presets import SEEDS
from policies.registry import OPTIONS

EXAMPLE = "lsoc evaluate rh vfa my_agent.py:make runs/small/model.zip --env lsoc/Small-v0"

DEFAULTS = {"env": "lsoc/Exp1-v0", "episodes": 100, "split": "test"}
OUT = Path("results/evaluation")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy",
        nargs="*",
        help=f"{', '.join(OPTIONS)}, MODEL.zip, RULE.json or file.py:factory",
    )
    parser.add_argument("--suite", metavar="NAME", help=", ".join(SUITES))
    flags.add_rows(parser)
    flags.add_count(parser, "--episodes", "in all cities together (100)")
    flags.add_path(parser, "--out", "DIR", "(results/evaluation)")
    flags.add_sampling_flags(parser)
    parser.add_argument("--split", choices=SPLITS, help="which seeds (test)")
    flags.add_path(
        parser,
        "--secret",
        "FILE",
        "from which private seeds follow; made if absent (without it, new seeds each time)",
    )
    parser.add_argument("--no-bound", action="store_true", help="skip the bound, and so the gap")
    flags.add_solver(parser)
    flags.add_worker_flags(parser)
    flags.add_time_limit(parser)
    flags.add_env_flags(parser)
    parser.set_defaults(env=None)  # so that a suite can tell what was given


def run(args: argparse.Namespace) -> int:
    solver = flags.given(args, ["solver"])
    entries = [entry_of(name, name, solver) for name in dict.fromkeys(args.policy)]
    if args.suite is not None:
        return _on_suite(args, entries)
    if not entries or args.rows:
        raise InputError("--rows is for --suite" if entries else "name a policy, or a --suite")
    vars(args).update(DEFAULTS | flags.given(args, DEFAULTS))
    secret, changes, out = _secret(args), flags.task_changes(args), args.out or OUT
    pool = pool_for(args.episodes, bool(args.stratified), args.pool)
    cities = choose_cities(
        args.env, changes, pool or args.episodes, args.cities, args.split, secret
    )
    flags.prepare_folder(out)
    with workers(args.jobs, args.cluster, args.time_limit), resumable(out / UNFINISHED):
        episodes = stratified(args.split, cities, args.episodes) if pool else plain(cities)
        bound = None if args.no_bound else Entry(BOUND, BOUND, solver)
        board = run_leaderboard(episodes, entries, bound)
        title = f"{args.env}, {args.episodes} {args.split} episodes"
        title += f" in {len(cities)} cities" * (len(cities) > 1)
        return _finish(title, board, out, _about(board, args, secret))


def _on_suite(args: argparse.Namespace, entries: list[Entry]) -> int:
    suite = Suite.load(args.suite)
    sampling = flags.given(args, [*DEFAULTS, "cities", "stratified", "pool", "secret"])
    suite.refuse_changes(sampling | flags.task_changes(args))
    stored = stored_rows(suite, args.rows, needed=not entries)
    if not entries and not args.out:
        results, rows = suite_rows(suite.design, [], stored)
        _show(ranking_tables(suite.title, rows, results, suite.design, dollars=True))
        return 0
    flags.prepare_folder(out := args.out or OUT)
    vars(args).update(suite.recipe._asdict())
    about = {"suite": suite.name, "suite_version": suite.recipe.version}
    with workers(args.jobs, args.cluster, args.time_limit), resumable(out / UNFINISHED):
        board = run_suite(suite, entries, stored)
        return _finish(suite.title, board, out, about | _about(board, args, ""))


def _show(tables: list[Table]) -> None:
    for table in tables:
        show_table(table.title, table.header, table.rows)
        if table.caption:
            say(table.caption)


def _finish(title: str, board: Leaderboard, out: Path, about: dict[str, Any]) -> int:
    """Show the tables, write the files, and return the exit code."""
    dollars = bool(board.shown.problem.dollars)
    _show(tables := ranking_tables(title, board.rows, board.results, board.design, dollars))
    show_notes(board.notes)
    failed = [result for result in board.results if result.error]
    for result in failed:
        note(f"policy {result.entry.label} failed {result.error}", "error")
    if len(failed) < len(board.results):
        with staged(out) as scratch:
            write_leaderboard(scratch, board, about["seeds"]["split"] != "private")
            write_rows(scratch / "differences.csv", pair_rows(board.results, board.design))
            write_json(scratch / "run.json", {"format_version": FORMAT_VERSION} | about)
            write_leaderboard_report(scratch, board, tables)
        say(f"\nResults are in {out}; open {out / 'report.html'}")
    return int(bool(failed))


def _secret(args: argparse.Namespace) -> str:
    if args.secret is None:
        return secrets.token_hex()
    if args.split != "private":
        raise InputError("--secret is for --split private")
    if not args.secret.exists():
        with atomic(args.secret) as scratch:
            scratch.touch(0o600)
            scratch.write_text(f"{secrets.token_hex()}\n")
        note(f"{args.secret} holds a new secret; keep it from whoever is scored")
    return decode(read_bytes(args.secret), args.secret, None, []).strip()


def _about(board: Leaderboard, args: argparse.Namespace, secret: str) -> dict[str, Any]:
    """The content of `run.json`."""
    public, first = args.split != "private", board.cities[0]
    first_seed = SEEDS[args.split][0] if public else None
    seeds = {"split": args.split, "first": first_seed, "count": args.episodes}
    if board.design.pool is not None:
        seeds["pool"] = int(board.design.pool.sum())
    if args.cities:
        seeds["cities"] = [city.grid_seed if public else None for city in board.cities]
    if not public:
        seeds["secret_fingerprint"] = fingerprint(secret)
    return {
        "env": args.env,
        "settings": flags.task_changes(args),
        "problem": first.problem.key,
        "seeds": seeds,
        "versions": system(),
        "notes": [*first.problem.notes, *board.notes],
        "policies": list(map(solver_record, board.results)),
    }
