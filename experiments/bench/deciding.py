"""The speed of the look-aheads, the calibrations and whole commands."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

import policies
from experiments.bench.stepping import ENV_ID, Figures
from experiments.scoring.scenarios import sampled
from experiments.scoring.scores import replay
from lsoc_env.base.errors import require
from lsoc_env.demand.build import DemandSettings
from lsoc_env.model.problem import Problem
from lsoc_env.task.build import make_problem
from policies.options import Calibrated
from policies.paper.calibration import ITERATIONS, calibrate
from policies.paper.printed import solve_as_printed
from policies.rollout import Step, fixed_plan, play


def _played(problem: Problem, policy: policies.Policy, episodes: int) -> list[Step]:
    return [
        step for draws in sampled(problem, episodes, 0) for step in play(problem, policy, draws)
    ]


def _decisions(grid: str, name: str, episodes: int, **options: Any) -> tuple[Any, list[Step]]:
    problem = make_problem(grid=grid)
    policy = policies.make(name, problem, reuse=False, **options)
    return policy, _played(problem, policy, episodes)


def _median_ms(steps: list[Step]) -> float:
    return 1e3 * float(np.median([step.seconds for step in steps]))


def rolling(grid: str, solver: str, episodes: int, printed: int) -> Figures:
    """RH in closed loop; the printed model on evenly spaced states that see a whole look-ahead."""
    policy, steps = _decisions(grid, "rh", episodes, solver=solver)
    full_horizon = [step for step in steps if step.state.hour[0] + 4 <= policy.problem.hours]
    seconds, differences = [], []
    for step in full_horizon[:: max(1, len(full_horizon) // printed)][:printed]:
        began = time.perf_counter()
        optimum, _ = solve_as_printed(policy.problem, step.state, 4, solver)
        seconds.append(time.perf_counter() - began)
        ours = policy.model(step.state).objective(policy.look_ahead(step.state).plan)
        differences.append(abs(ours / optimum - 1))
    return {
        f"RH act, {solver} (ms)": _median_ms(full_horizon),
        f"RH act, {solver}, where the solver is needed (ms)": 1e3
        * float(np.median([s.seconds for s in full_horizon if s.status != "presolved"] or [0])),
        f"RH acts that presolve settles, {solver} (%)": 100
        * np.mean([s.status == "presolved" for s in full_horizon]).item(),
        f"model as printed, {solver} (ms)": 1e3 * float(np.median(seconds)),
        f"largest difference of the optima, {solver} (ppm)": 1e6 * max(differences),
    }


def stochastic(grid: str, episodes: int) -> Figures:
    return {"SLA act (ms)": _median_ms(_decisions(grid, "sla", episodes)[1])}


def on_event(grid: str, name: str, episodes: int) -> Figures:
    problem = make_problem("Event" if grid == "paper" else "EventSmall")
    steps = _played(problem, policies.make(name, problem), episodes)
    return {f"{name} act on Event (ms)": _median_ms(steps)}


def calibration(grid: str, kind: str) -> Figures:
    problem = _decisions(grid, "rh", 1)[0].problem  # loads the kernels and A(q)
    with tempfile.TemporaryDirectory() as os.environ["LSOC_CACHE"]:
        began = time.perf_counter()
        policies.make(kind, problem)
        return {f"{kind.upper()} calibration (s)": time.perf_counter() - began}


def warm_start(grid: str, kind: str, episodes: int) -> Figures:
    """After the forecast rises by 5%: each start's gain in F over RH, on the same episodes.

    The plan protocol shows a calibration's quality best, since nothing else guards the plan.
    """
    full, before = ITERATIONS[kind], make_problem(grid=grid)
    after = make_problem(grid=grid, demand={"scale": 1.05 * float(DemandSettings().scale)})
    draws = sampled(after, episodes, 0)

    def mean_f(policy: policies.Policy) -> float:
        actions = np.array([step.action for step in fixed_plan(after, policy)])
        return float(replay(after, draws, np.tile(actions, (episodes, 1, 1))).rewards.sum(1).mean())

    gains: dict[str, list[float]] = {}
    for seed in range(5):
        earlier = calibrate(kind, before, Calibrated(seed=seed))
        for name, start, count in [
            ("cold", None, full),
            ("cold", None, full // 5),
            ("warm", earlier, full // 5),
        ]:
            options = Calibrated(seed=seed, iterations=count)
            f = mean_f(calibrate(kind, after, options, start).policy(after, options))
            gains.setdefault(f"{kind.upper()}, {name}, {count} iterations: F over RH's", []).append(
                f
            )
    rh = mean_f(policies.make("rh", after))
    figures: Figures = {}
    for name, found in gains.items():
        figures |= {
            name: float(np.mean(found) - rh),
            f"{name}, standard error": float(np.std(found, ddof=1) / 5**0.5),
        }
    return figures


def start_up(grid: str) -> Figures:
    make = f"import gymnasium; gymnasium.make('lsoc_env:{ENV_ID}', grid={grid!r})"
    _command("-c", make)
    with tempfile.TemporaryDirectory() as folder:
        first = _command("-c", make, LSOC_CACHE=folder)[0]
    return {
        "gymnasium.make with an empty cache, in a new process (s)": first,
        "import lsoc_env, in a new process (s)": _command("-c", "import lsoc_env")[0],
        "gymnasium.make of a known grid, in a new process (s)": _command("-c", make)[0],
    }


def cold_run(*arguments: str) -> Figures:
    """With empty caches, so that compiling the kernels counts too."""
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "experiments.run", "exp1", "--out", folder, *arguments
        seconds, peak_mb = _command(*command, LSOC_CACHE=folder, NUMBA_CACHE_DIR=folder)
    return {
        "cold exp1 (s)": seconds,
        "cold exp1, largest process (MB)": peak_mb,
    }


def _command(*arguments: str, **variables: str) -> tuple[float, float]:
    """Run Python, and return the seconds and the peak memory of any one of its processes."""
    psutil, began, peak = require("psutil", "bench"), time.perf_counter(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(
            [sys.executable, *arguments],
            env=os.environ | variables,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
        while process.returncode is None:
            with contextlib.suppress(psutil.TimeoutExpired):
                process.returncode = process.wait(0.05)
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, *(p.memory_info().rss for p in [process, *process.children(True)]))
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode(errors="replace"))
    return time.perf_counter() - began, peak / 1e6
