"""Calibrate CFA and VFA for every N-1 case and the likely N-2 cases, for `lsoc plan --library`.

A case that is up to date is kept, and one that an earlier forecast outdates starts warm.
"""

import argparse
from pathlib import Path

import numpy as np

from experiments.commands import flags
from experiments.commands.situation import add_situation_flags, situation
from experiments.dispatch.library import build_library, cases
from experiments.output.terminal import say, show_table
from experiments.scoring.parallel import workers
from lsoc_env.base.errors import unknown
from policies.options import Calibrated
from policies.paper.calibration import ITERATIONS

EXAMPLE = "lsoc calibrate --grid small --time 2010-07-06T10:00 --scale 1.2 --out library"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_path(parser, "--out", "DIR", "(library)", default=Path("library"))
    flags.add_names(parser, "--policies", "A,B", "(cfa,vfa)", default=list(ITERATIONS))
    parser.add_argument(
        "--min-probability",
        type=flags.at_least(0, float),
        default=0.002,
        metavar="P",
        help="of an N-2 case, given one failure (0.002)",
    )
    flags.add_count(parser, "--iterations", "(100 for CFA, 50 for VFA; a fifth when warm)")
    parser.add_argument("--cold", action="store_true", help="ignore earlier calibrations")
    flags.add_worker_flags(parser)
    add_situation_flags(parser)


def run(args: argparse.Namespace) -> None:
    for kind in set(args.policies) - set(ITERATIONS):
        raise unknown("calibrated policy", kind, ITERATIONS)
    options = Calibrated.parse(flags.given(args, ["solver", "seed", "iterations"]), "the flags")
    task, problem = situation(args, [])
    outages = cases(problem, args.min_probability)
    flags.prepare_folder(args.out)
    with workers(args.jobs, args.cluster):
        built = build_library(args.out, task, problem, outages, args.policies, options, args.cold)
        entries = sorted(built, key=lambda entry: (len(entry.feeders), entry.feeders, entry.kind))
    rows = []
    for entry in entries:
        change = entry.calibration.change
        fifths = np.array_split(change, min(5, len(change)))
        trend = "  ".join(f"{part.mean():.1%}" for part in fifths)
        rows.append([entry.feeders, entry.kind, entry.start, len(change), trend])
    header = ["feeders out", "policy", "start", "iterations", "change per iteration, by fifths"]
    show_table("Calibrations", header, rows, left=(0, 1, 2, 4))
    say(f"\n{len(outages)} cases are in {args.out}")
