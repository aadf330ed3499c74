"""The flags that describe a dispatcher's situation, for `plan` and `calibrate`."""

import argparse
from typing import Any

from experiments.commands import flags
from experiments.output.terminal import show_notes
from lsoc_env.demand.history import HOUR
from lsoc_env.model.problem import Problem
from lsoc_env.task.build import Task


def add_situation_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_task_flags(parser)
    parser.add_argument(
        "--forecast", metavar="FILE", help="a ready forecast, in place of --history"
    )
    parser.add_argument(
        "--time",
        type=flags.local_time,
        help="now, on the hour (the end of the history, or the forecast's start)",
    )
    flags.add_count(parser, "--hours", "to plan for (15)")
    parser.add_argument(
        "--scale", type=flags.scale, default=1.0, help="multiplies demand, or auto (1)"
    )
    parser.add_argument(
        "--holidays", metavar="COUNTRY", help="a code such as DE or US-NY, or none (US)"
    )
    parser.add_argument(
        "--at-risk",
        type=flags.named_values,
        metavar="F1=0.5",
        help="chances of failing within the horizon",
    )
    parser.add_argument(
        "--planned",
        type=flags.named_values,
        metavar="F1=3",
        help="outages that begin in so many hours",
    )
    flags.add_count(parser, "--seed", "of sampled scenarios (0)", least=0)
    flags.add_solver(parser)


def situation(
    args: argparse.Namespace, out: list[str], parts: dict[str, Any] | None = None
) -> tuple[Task, Problem]:
    """The task, with its history or forecast read, and its Problem."""
    failures = {"out": out, **flags.given(args, ["at_risk", "planned"])}
    settings: dict[str, Any] = flags.task_changes(args) | {"failures": failures} | (parts or {})
    series, start = Task.parse(settings, "the flags").series(), args.time
    if series is not None:
        settings["forecast" if args.forecast else "history"] = series
        if start is None and not args.forecast:
            start = (series.time[-1] + HOUR).item()
    settings["demand"] = {"start": start, **flags.given(args, ["scale", "holidays"])}
    task = Task.parse(settings, "the flags")
    problem = task.build()
    show_notes(problem.notes)
    return task, problem
