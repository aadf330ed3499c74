"""Give the notices to send now and the plan after them, checked hour by hour in AC.

Pass the output back as --notices an hour later to go on from it. The AC check goes beside the
plan, as NAME.ac.csv. With heat and sources, so do NAME.orders.csv, NAME.hot_spots.csv and
NAME.state.csv, from which the next call starts.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import policies
from experiments.commands import flags
from experiments.commands.situation import add_situation_flags, situation
from experiments.dispatch.clock import Clock
from experiments.dispatch.library import UnusableError, look_up
from experiments.dispatch.measured import StaleError, read_state, take_state, write_state
from experiments.dispatch.notices import read_notices, state_after, write_notices
from experiments.dispatch.orders import COLUMNS as ORDER_COLUMNS
from experiments.dispatch.orders import order_rows
from experiments.dispatch.planner import make_plan
from experiments.dispatch.show import (
    check_rows,
    hot_spot_rows,
    show_check,
    show_hot_spots,
    show_notices,
    show_orders,
)
from experiments.output.results import write_rows
from experiments.output.terminal import note, say
from lsoc_env.base.errors import InputError, listing
from lsoc_env.base.storage import staged, write_csv
from lsoc_env.grid.load import load_grid
from lsoc_env.model.heat import HeatSettings
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.tables.formats import FileFormat
from lsoc_env.task.build import Task
from policies.options import Calibrated
from policies.paper.calibration import ITERATIONS, calibrate
from policies.registry import with_common

PART_FLAGS = ("air", "temperature", "sources", "measured", "budget")
EXAMPLE = "lsoc plan --grid small --fail F1,F2 --time 2010-07-06T10:00 --scale 1.2 --out plan.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_names(parser, "--fail", "F1,F2", "feeders out now", default=[])
    flags.add_path(parser, "--notices", "FILE", "those given: the last call's output")
    flags.add_path(parser, "--out", "FILE.csv", "(plan.csv)", default=Path("plan.csv"))
    parser.add_argument("--policy", help="as for `lsoc evaluate` (sla; vfa with --library)")
    flags.add_path(parser, "--library", "DIR", "what `lsoc calibrate` wrote")
    flags.add_count(parser, "--replans", "after AC finds more overload (3)", least=0, default=3)
    add_situation_flags(parser)
    group = parser.add_argument_group("heat, sources and dollars, which any of these turns on")
    air = group.add_mutually_exclusive_group()
    air.add_argument("--air", type=float, metavar="°C", help="its temperature throughout (30)")
    air.add_argument("--temperature", metavar="FILE", help="or a series of them")
    flags.add_temperature_options(group)
    group.add_argument("--sources", metavar="FILE", help="a table (the grid's own storage and PV)")
    flags.add_path(group, "--measured", "FILE", "temperatures, charge and more")
    group.add_argument(
        "--budget", type=flags.at_least(1), metavar="HOURS", help="for each contract"
    )


def run(args: argparse.Namespace) -> None:
    inputs = args.grid, args.history, args.forecast, args.contracts, args.sources, args.temperature
    for suffix in (args.out.suffix, ".ac.csv", ".orders.csv", ".hot_spots.csv", ".state.csv"):
        flags.keep_inputs(args.out.with_suffix(suffix), *inputs, args.measured)
    if args.out.is_dir():
        raise InputError(f"{args.out}: is a folder; give the name of a file")
    task, problem = situation(args, args.fail, _parts(args))
    clock = Clock(problem.demand.start[0], task.series())
    given = read_notices(args.notices, problem, clock, task.files) if args.notices else []
    state = _state(args, problem, state_after(problem, given), clock, task.files)
    plan = make_plan(problem, _factory(args, task, problem), given, state, args.replans)
    orders = order_rows(problem, plan.chosen.trajectory, clock)
    hot_spots = hot_spot_rows(plan, clock) if problem.heat else []
    with staged(args.out.parent) as scratch:
        out = scratch / args.out.name
        write_notices(out, plan.notices, problem, clock)
        rows = [row for attempt in plan.rounds for row in check_rows(plan, attempt, clock)]
        write_rows(out.with_suffix(".ac.csv"), rows)
        if problem.parts:
            header = [*ORDER_COLUMNS, "format_version"]
            write_csv(out.with_suffix(".orders.csv"), header, ([*row, 1] for row in orders))
            write_state(out.with_suffix(".state.csv"), problem, plan.chosen.part_state(), clock)
        if hot_spots:
            write_rows(out.with_suffix(".hot_spots.csv"), hot_spots)
    show_notices(plan, problem, clock)
    if problem.resources:
        show_orders(orders, clock)
    show_check(plan, clock)
    if problem.heat:
        show_hot_spots(hot_spots, problem)
    beside = args.out.with_suffix(".ac.csv")
    say(f"\nThe plan is in {args.out}, and the AC check by hour in {beside}")
    if problem.parts:
        say(f"Orders, state and any hot spots are beside them: {args.out.with_suffix('.*.csv')}")


def _parts(args: argparse.Namespace) -> dict[str, Any]:
    """Event's, but for what a dispatcher does not have: drawn weather, weak feeders or sources."""
    if not flags.given(args, PART_FLAGS):
        if args.notices and (last := args.notices.with_suffix(".state.csv")).exists():
            note(
                f"{last} is not used: heat and sources are off without --air, --sources or the like"
            )
        return {}
    if args.library:
        raise InputError("--library is for contracts alone, without heat or sources")
    if args.air is None and args.temperature is None:
        note(f"the air is taken as {HeatSettings().ambient_c:g} °C (see --air)")
    parts: dict[str, Any] = dict.fromkeys(["repair", "rebound", "dollars"], True) | {
        "heat": {} if args.air is None else {"ambient_c": args.air},
        "weather": bool(args.temperature) and {"spread_c": 0, "spells": False},
        "hazards": {"spread": 0, "out_at_start": 0},
        "budget": bool(args.budget) and {"hours": args.budget},
    }
    if args.sources is None:
        grid = load_grid(args.grid or "paper", args.grid_seed or 0, **flags.file_options(args))
        kinds = grid.devices.kind.tolist() if grid.devices else ()
        parts |= {"batteries": "battery" in kinds, "solar": "solar" in kinds}
    return parts


def _state(
    args: argparse.Namespace, problem: Problem, state: State, clock: Clock, form: FileFormat
) -> State:
    """What the last plan expected, and over that what is measured."""
    last = args.notices and args.notices.with_suffix(".state.csv")
    if problem.parts and last and last.exists():
        try:
            expected, _ = read_state(last, problem, clock, FileFormat())
            take_state(problem, state.part_state[0], expected)
        except StaleError as error:
            if not args.measured:
                raise InputError(f"{error}; plan each hour, or give --measured") from None
            note(f"{error}, so whatever is not measured starts afresh", "warning")
    elif problem.parts and last:
        note(f"there is no {last}, so whatever is not measured starts afresh")
    if args.measured:
        measured, unused = read_state(args.measured, problem, clock, form)
        take_state(problem, state.part_state[0], measured)
        if unused:
            note(
                f"{args.measured}: not used, since each figure is taken from the row nearest to "
                f"{clock.stamp(0)}, within half an hour: {listing(unused)}",
                "warning",
            )
    return state


def _factory(
    args: argparse.Namespace, task: Task, problem: Problem
) -> Callable[[Problem], policies.Policy]:
    name = args.policy or ("vfa" if args.library else "sla")
    shared = flags.given(args, ["solver", "seed"])
    if name in ITERATIONS:
        options = Calibrated(**shared)
        if not args.library:
            return partial(calibrate(name, problem, options).policy, options=options)
        try:
            return partial(look_up(args.library, task, problem, name).policy, options=options)
        except UnusableError as reason:
            note(f"{reason}; falling back from {name} to sla, which needs no calibration")
            name = "sla"
    elif args.library:
        raise InputError(f"--library holds cfa and vfa, and is of no use to {name}")
    return partial(policies.make, name, **with_common(name, open_ended=True, **shared))
