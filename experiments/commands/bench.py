"""Measure speed and memory beside lightsim2grid and pandapower. Needs the bench extra.

Each measurement has a new process to itself. Run nothing else meanwhile; it takes some minutes.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from experiments.bench import deciding, stepping
from experiments.bench.stepping import BATCH, CASES, PEER, Figures
from experiments.commands import flags
from experiments.output.results import FORMAT_VERSION, system
from experiments.output.terminal import number, show_table
from experiments.scoring.progress import progress
from lsoc_env.base.errors import require, unknown
from lsoc_env.base.storage import write_json

EXAMPLE = "lsoc bench --only steps,lookahead --out bench.json"
PARTS = ("steps", "lookahead", "event", "calibration", "warm", "start", "run", "scale", "memory")
ROUNDS = 3  # of the steps and their peers. A machine's speed drifts, so each one's best counts.

_RATIOS = {
    **{
        f"dc_pf over {case}: {how}": (PEER, f"{case}: {how} (µs)")
        for case in [*CASES, "Heatwave, no tables", "Exp1, no tables"]
        for how in ("one env", f"among {BATCH}", f"among {BATCH}, 2 threads")
    },
    **{
        f"{case}: dc_pf over env.step": (f"{case}: {PEER}", f"{case}: env.step (µs)")
        for case in ("Exp1, 10× grid", "Event-v1, 10× grid")
    },
    "printed model over RH, scip": ("model as printed, scip (ms)", "RH act, scip (ms)"),
    "printed model over RH, highs": ("model as printed, highs (ms)", "RH act, highs (ms)"),
    "SLA over RH": ("SLA act (ms)", "RH act, scip (ms)"),
    "VFA's calibration over CFA's": ("VFA calibration (s)", "CFA calibration (s)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_names(parser, "--only", "A,B", ", ".join(PARTS), default=PARTS)
    parser.add_argument(
        "--env", metavar="ID", help="of steps, scale and memory, only those of this task"
    )
    parser.add_argument("--quick", action="store_true", help="the small grid and few steps")
    flags.add_path(parser, "--out", "FILE.json")


def _jobs(quick: bool, cases: list[str]) -> dict[str, list[Callable[[], Figures]]]:
    grid, steps, episodes, printed = ("small", 200, 1, 1) if quick else ("paper", 30_000, 10, 7)
    size, long_run = ("--grid", grid, *["--quick"] * quick), 2000 if quick else 1_000_000
    stepped = [partial(stepping.peers, grid)]
    stepped += [partial(stepping.single, case, grid, steps) for case in cases]
    for threads in (1, 2):
        stepped += [partial(stepping.batched, case, grid, 5 * steps, threads) for case in cases]
    tabulated = [case for case in ("Heatwave", "Exp1") if case in cases]
    stepped += [partial(stepping.untabulated, case, grid, steps // 2) for case in tabulated]
    large = [case for case in ("Exp1", "Event-v1") if case in cases]
    return {
        "steps": [*stepped] * (1 if quick else ROUNDS),
        "lookahead": [
            *(
                partial(deciding.rolling, grid, solver, episodes, printed)
                for solver in ("scip", "highs")
            ),
            partial(deciding.stochastic, grid, episodes),
        ],
        "event": [
            partial(deciding.on_event, grid, name, max(1, episodes // 2))
            for name in ("rule", "mpc", "sla")
        ],
        "calibration": [partial(deciding.calibration, grid, kind) for kind in ("cfa", "vfa")],
        "warm": [
            partial(deciding.warm_start, grid, kind, 20 * episodes) for kind in ("cfa", "vfa")
        ],
        "start": [partial(deciding.start_up, grid)],
        "run": [partial(deciding.cold_run, *size)],
        "scale": [partial(stepping.scaled, c, grid, n, 600) for c in large for n in (1, 3, 10)],
        "memory": [partial(stepping.endurance, case, grid, long_run) for case in large],
    }


def run(args: argparse.Namespace) -> None:
    for part in set(args.only) - set(PARTS):
        raise unknown("part", part, PARTS)
    cases = [case for case, (env_id, _) in CASES.items() if args.env in (None, env_id)]
    if not cases:
        raise unknown("task", args.env, dict.fromkeys(env_id for env_id, _ in CASES.values()))
    require("psutil", "bench")
    jobs: list[Callable[[], Figures]] = [partial(stepping.compile_kernels, cases)]
    for part, of_part in _jobs(args.quick, cases).items():
        jobs += of_part if part in args.only else []
    figures: Figures = {}
    with progress("measuring", len(jobs)) as advance:
        for job in jobs:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(job).result()
            figures |= {name: min(value, figures.get(name, value)) for name, value in found.items()}
            advance()
    ratios = {
        name: figures[a] / figures[b] for name, (a, b) in _RATIOS.items() if {a, b} <= set(figures)
    }
    show_table("Measured", ["", "value"], [[name, number(v, 2)] for name, v in figures.items()])
    if ratios:
        show_table("Ratios", ["", "times"], [[name, number(v)] for name, v in ratios.items()])
    if args.out:
        about = {"format_version": FORMAT_VERSION, "versions": system(), "cores": os.cpu_count()}
        write_json(args.out, about | {"quick": args.quick, "figures": figures, "ratios": ratios})
