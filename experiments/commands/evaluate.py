"""Run policies closed-loop on the same test seeds, and write DIR/leaderboard.csv and a report."""

import argparse
from pathlib import Path

from experiments.commands import flags
from experiments.evaluation import BOUND, Entrant
from experiments.leaderboard import Leaderboard, leaderboard_tables, run_leaderboard
from experiments.parallel import workers
from experiments.report import write_leaderboard_report
from experiments.results import FORMAT_VERSION, solver_record, system, write_rows
from experiments.terminal import note, say, show_table
from lsoc_env.base.errors import check_limit
from lsoc_env.base.storage import staged, write_json
from lsoc_env.presets import SEEDS
from policies.registry import check, with_common

EXAMPLE = "lsoc evaluate rh vfa my_agent.py:make runs/small/model.zip --env lsoc/Small-v0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy",
        nargs="+",
        help="none, base, rule, rh, cfa, vfa, sla, MODEL.zip or file.py:factory",
    )
    parser.add_argument(
        "--episodes", type=flags.at_least(1), default=100, metavar="N", help="(100)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results/evaluation"),
        metavar="DIR",
        help="(results/evaluation)",
    )
    parser.add_argument(
        "--split", choices=["test", "validation"], default="test", help="which seeds (test)"
    )
    parser.add_argument("--no-bound", action="store_true", help="skip the bound, and so the gap")
    flags.add_solver(parser)
    flags.add_worker_flags(parser)
    flags.add_env_flags(parser)


def run(args: argparse.Namespace) -> int:
    check_limit(args.episodes, "scenarios", "--episodes")
    solver = flags.given(args, ["solver"])
    entrants = [
        Entrant(name, name, with_common(name, reuse=False, **solver))
        for name in dict.fromkeys(args.policy)
    ]
    for entrant in entrants:
        check(entrant.name, entrant.options)
    problem, seeds = flags.env_problem(args), SEEDS[args.split][: args.episodes]
    flags.prepare_folder(args.out)
    with workers(args.jobs, args.cluster):
        board = run_leaderboard(
            problem, entrants, seeds, None if args.no_bound else Entrant(BOUND, BOUND, solver)
        )
    tables = leaderboard_tables(board, f"{args.env}, {len(seeds)} {args.split} episodes")
    for table in tables:
        show_table(table.title, table.header, table.rows)
        if table.caption:
            say(table.caption)
    for text in board.notes:
        note(text)
    failed = [result for result in board.results if result.error]
    for result in failed:
        note(f"policy {result.entrant.label} failed {result.error}", "error")
    if len(failed) < len(board.results):
        with staged(args.out) as scratch:
            _write(scratch, board, args)
            write_leaderboard_report(scratch, board, tables)
        say(f"\nResults are in {args.out}; open {args.out / 'report.html'}")
    return int(bool(failed))


def _write(folder: Path, board: Leaderboard, args: argparse.Namespace) -> None:
    write_rows(folder / "leaderboard.csv", board.rows)
    episodes = [
        {"policy": result.entrant.label, "seed": seed, **values}
        for result in board.results
        for seed, values in zip(
            board.seeds, result.episode_rows() if not result.error else [], strict=False
        )
    ]
    write_rows(folder / "episodes.csv", episodes)
    record = {
        "format_version": FORMAT_VERSION,
        "env": args.env,
        "settings": flags.task_changes(args),
        "problem": board.problem.key,
        "seeds": {"split": args.split, "first": board.seeds[0], "count": len(board.seeds)},
        "versions": system(),
        "notes": [*board.problem.notes, *board.notes],
        "policies": list(map(solver_record, board.results)),
    }
    write_json(folder / "run.json", record)
