"""Give the notices to send now and the plan after them, checked hour by hour in AC.

Pass the output back as --notices an hour later to go on from it. The AC check goes beside the
plan, as NAME.ac.csv.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import policies
from experiments.commands import flags
from experiments.commands.situation import add_situation_flags, situation
from experiments.dispatch.clock import Clock
from experiments.dispatch.library import UnusableError, look_up
from experiments.dispatch.notices import NOW, PLANNED, SENT, read_notices, write_notices
from experiments.dispatch.planner import Plan, Round, make_plan
from experiments.results import write_rows
from experiments.terminal import note, number, say, show_table
from lsoc_env.base.errors import InputError, listing
from lsoc_env.base.storage import staged
from lsoc_env.model.problem import Problem
from lsoc_env.task import Task
from policies.calibration import ITERATIONS, calibrate
from policies.options import Calibrated
from policies.registry import with_common

EXAMPLE = "lsoc plan --grid small --fail F1,F2 --time 2010-07-06T10:00 --scale 1.2 --out plan.csv"
ROWS_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fail", type=flags.names, default=[], metavar="F1,F2", help="feeders out now"
    )
    parser.add_argument(
        "--notices", type=Path, metavar="FILE", help="those given: the last call's output"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("plan.csv"), metavar="FILE.csv", help="(plan.csv)"
    )
    parser.add_argument("--policy", help="as for `lsoc evaluate` (sla; vfa with --library)")
    parser.add_argument("--library", type=Path, metavar="DIR", help="what `lsoc calibrate` wrote")
    parser.add_argument(
        "--replans",
        type=flags.at_least(0),
        default=3,
        metavar="N",
        help="after AC finds more overload (3)",
    )
    add_situation_flags(parser)


def run(args: argparse.Namespace) -> None:
    flags.keep_inputs(args.out, args.grid, args.history, args.forecast, args.contracts)
    if args.out.is_dir():
        raise InputError(f"{args.out}: is a folder; give the name of a file")
    task, problem = situation(args, args.fail)
    clock = Clock(problem.demand.start[0], task.series())
    given = read_notices(args.notices, problem, clock, task.files) if args.notices else []
    plan = make_plan(problem, _factory(args, task, problem), given, args.replans)
    beside = args.out.with_suffix(".ac.csv")
    with staged(args.out.parent) as scratch:
        write_notices(scratch / args.out.name, plan.notices, problem, clock)
        write_rows(
            scratch / beside.name, [row for r in plan.rounds for row in _hours(plan, r, clock)]
        )
    _show_notices(plan, problem, clock)
    _show_check(plan, clock)
    say(f"\nThe plan is in {args.out}, and the AC check by hour in {beside}")


def _factory(
    args: argparse.Namespace, task: Task, problem: Problem
) -> Callable[[Problem], policies.Policy]:
    name, shared = (
        args.policy or ("vfa" if args.library else "sla"),
        flags.given(args, ["solver", "seed"]),
    )
    if name in ITERATIONS:
        options = Calibrated(**shared)
        try:
            found = (
                look_up(args.library, task, problem, name)
                if args.library
                else calibrate(name, problem, options)
            )
            return partial(found.policy, options=options)
        except UnusableError as reason:
            note(f"{reason}; falling back from {name} to sla, which needs no calibration")
            name = "sla"
    elif args.library:
        raise InputError(f"--library holds cfa and vfa, and is of no use to {name}")
    return partial(policies.make, name, **with_common(name, **shared))


def _hours(plan: Plan, attempt: Round, clock: Clock) -> list[dict[str, object]]:
    ac, dc, voltage = attempt.check
    grid, branch = attempt.problem.grid, attempt.problem.network.radial.branch
    rows: list[dict[str, object]] = []
    for hour, diverged in enumerate(attempt.check.diverged.tolist()):
        found = {
            "ac_overload": attempt.check.overload[hour],
            "components_over": int((ac[hour] > 1).sum()),
            "max_loading_pct": 100 * ac[hour].max(),
            "most_loaded": str(grid.branches.name[branch[ac[hour].argmax()]]),
            "min_voltage_pu": voltage[hour, 0],
            "max_voltage_pu": voltage[hour, 1],
            "max_dc_error_pct": 100 * np.abs(ac[hour] - dc[hour]).max(),
        }
        rows.append(
            {
                "round": attempt.name,
                "chosen": "yes" if attempt is plan.chosen else "no",
                "timestamp": clock.stamp(hour),
                "converged": "no" if diverged else "yes",
                **(dict.fromkeys(found) if diverged else found),
            }
        )
    return rows


def _show_notices(plan: Plan, problem: Problem, clock: Clock) -> None:
    titles = {
        NOW: f"Notices to send now, {clock.stamp(0)}",
        PLANNED: "Planned after them",
        SENT: "Given before",
    }
    for status, title in titles.items():
        rows = [
            [
                name,
                f"{level:.0%}",
                *(stamp[5:16].replace("T", " ") for stamp in stamps),
                number(value, 0),
                relieves,
            ]
            for _, name, level, *stamps, value, relieves in (
                notice.cells(problem, clock) for notice in plan.notices if notice.status == status
            )
        ]
        if rows:
            header = ["customer", "level", "notify by", "from", "until", "value", "relieves"]
            show_table(
                title, header, rows[: len(rows) if status == NOW else ROWS_SHOWN], left=(0, 6)
            )
            if status != NOW and len(rows) > ROWS_SHOWN:
                say(f"and {len(rows) - ROWS_SHOWN} more")
        elif status == NOW:
            say(f"\n{title}: none")


def _show_check(plan: Plan, clock: Clock) -> None:
    rows = []
    for attempt in plan.rounds:
        check, solved = attempt.check, ~attempt.check.diverged
        cells = [
            attempt.name + " (chosen)" * (attempt is plan.chosen),
            f"{solved.sum()} of {len(solved)}",
        ]
        if solved.any():
            ac, dc, voltage = (part[solved] for part in check)
            cells += [number(check.overload[solved].sum(), 2), str((ac > 1).any(0).sum())]
            cells += [str(check.missed(attempt.problem).any(0).sum()), f"{ac.max():.0%}"]
            cells += [f"{voltage.min():.3f}-{voltage.max():.3f}", f"{np.abs(ac - dc).max():.0%}"]
        rows.append(cells)
    header = [
        "round",
        "hours solved",
        "overload",
        "over",
        "DC missed",
        "peak",
        "voltage pu",
        "DC error",
    ]
    show_table("AC check: apparent power against ratings", header, rows)
    if diverged := np.flatnonzero(plan.chosen.check.diverged).tolist():
        note(
            f"AC did not converge at {listing(map(clock.stamp, diverged), 3)}: the plan is "
            "unchecked there, and the grid may be near voltage collapse",
            "warning",
        )
