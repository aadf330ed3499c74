"""The library of calibrations: a JSON file for each contingency and policy.

Each file appears atomically, so plans read the library while it is being written.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from experiments.output.results import system
from experiments.scoring.parallel import as_finished
from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.errors import InputError, check_limit
from lsoc_env.base.storage import NewerFormatError, read_json, write_json
from lsoc_env.demand.history import HOUR
from lsoc_env.model.failures import build_failures
from lsoc_env.model.problem import Problem
from lsoc_env.task.build import Task
from policies.options import Calibrated
from policies.paper.calibration import Calibration, calibrate

FORMAT_VERSION = 1
STALE_FORECAST = 0.04  # the mean change in total demand that outdates a calibration


class UnusableError(InputError):
    """The library has no calibration that fits. The message says why."""


class Entry(NamedTuple):
    feeders: str
    kind: str
    start: str  # "cold", "warm", or "kept" for one that was up to date
    calibration: Calibration


def cases(problem: Problem, least_probability: float) -> list[tuple[int, ...]]:
    """Every single outage, and the pairs that are likely enough.

    A pair's probability is that, given one failure, it is one of the two and the other follows
    within the horizon.
    """
    hazard, nearness = problem.failures.hazard.sum(0), problem.failures.nearness
    ordered = (hazard / hazard.sum())[:, None] * -np.expm1(-hazard * (1 + nearness))
    pairs = np.argwhere(np.triu(ordered + ordered.T >= least_probability, 1)).tolist()
    check_limit(len(pairs), "scenarios", "N-2 cases (raise --min-probability)")
    return [*((feeder,) for feeder in range(len(hazard))), *map(tuple, pairs)]


def _path(folder: Path, problem: Problem, kind: str) -> Path:
    names = problem.grid.feeders.name[problem.failures.scheduled[0]].tolist()
    stem = "+".join(quote(name, safe="") for name in names) or "intact"
    return folder / f"{stem if len(stem) < 150 else digest(stem)}.{kind}.json"


def _fingerprints(task: Task, problem: Problem) -> dict[str, str]:
    """What must be the same for a calibration to apply, to the precision that matters."""
    grid, branches = problem.grid, problem.grid.branches
    risks = task.failures.model_dump(exclude={"out", "planned", "at_risk"}), task.grid_seed
    named = [
        sorted((grid.feeder_index(k), v) for k, v in d.items())
        for d in (task.failures.planned, task.failures.at_risk)
    ]
    parts = branches.start, branches.end, branches.x, branches.rating_kva, grid.loads.bus
    return {
        "grid": digest(*(part.astype(np.float32) for part in parts), *["ac"] * bool(problem.is_ac)),
        "contracts": digest(problem.contracts),
        "weights": digest(problem.weights.model_dump()),
        "failure risks": digest(risks, named),
    }


def _read(path: Path, task: Task, problem: Problem) -> tuple[dict[str, Any], Calibration, Array]:
    """The file, its calibration moved to the problem's hours, and the total kVA it was made for."""
    if not path.is_file():
        raise UnusableError(f"{path} is missing")
    try:
        content = read_json(path, FORMAT_VERSION)
        now = _fingerprints(task, problem)
        if changed := [key for key in now if content["made_for"][key] != now[key]]:
            raise UnusableError(f"{path} is stale: it was made for other {' and '.join(changed)}")
        table, total_kva = np.array(content["table"], float), np.array(content["total_kva"], float)
        late = int((problem.demand.start[0] - np.datetime64(content["start"])) // HOUR)
        if table.shape != (len(total_kva), len(problem.contracts)) or not np.isfinite(table).all():
            raise ValueError("its table has the wrong shape")
        if not 0 <= late <= len(table) // 2:
            raise UnusableError(f"{path} is stale: it was made for {content['start']}")
        moved = np.zeros((problem.hours, table.shape[1]))
        moved[: len(table) - late] = table[late : late + problem.hours]
        calibration = Calibration(
            content["policy"], moved, int(content["iterations"]), np.array(content["change"])
        )
    except InputError as error:
        raise UnusableError(str(error)) from None
    except (KeyError, TypeError, ValueError) as error:
        raise UnusableError(f"{path} is damaged ({error!r})") from None
    return content, calibration, total_kva[late : late + problem.hours]


def look_up(folder: Path, task: Task, problem: Problem, kind: str) -> Calibration:
    """The calibration for the feeders that are out now. Raises UnusableError."""
    path = _path(folder, problem, kind)
    _, calibration, then_kva = _read(path, task, problem)
    change = np.abs(problem.demand.forecast_kva[0, : len(then_kva)].sum(1) / then_kva - 1).mean()
    if change > STALE_FORECAST:
        raise UnusableError(f"{path} is stale: the forecast has changed by {change:.1%}")
    return calibration


def build_library(
    folder: Path,
    task: Task,
    intact: Problem,
    outages: list[tuple[int, ...]],
    kinds: list[str],
    options: Calibrated,
    cold: bool,
) -> Iterator[Entry]:
    """Calibrate what is not up to date, warm where an earlier calibration applies."""
    waiting = []
    for outage in outages:
        names = intact.grid.feeders.name[list(outage)].tolist()
        risks = task.failures.at_risk.items()
        at_risk = {k: v for k, v in risks if intact.grid.feeder_index(k) not in outage}
        settings = task.failures.model_copy(update={"out": tuple(names), "at_risk": at_risk})
        failures = build_failures(intact.grid, settings, task.hours, task.grid_seed)
        problem = replace(intact, failures=failures)
        case = task.model_copy(update={"failures": settings})
        for kind in kinds:
            path, run = _path(folder, problem, kind), digest(problem.key, options)
            if path.is_file():
                _refuse_newer(path)
            try:
                content, start, _ = _read(path, case, problem)
            except UnusableError:
                content, start = {}, None
            if start and content.get("run") == run and not (cold and content.get("warm")):
                yield Entry("+".join(names), kind, "kept", start)
            else:
                waiting.append((path, run, case, problem, kind, None if cold else start))

    jobs = [
        partial(calibrate, kind, problem, options, start) for *_, problem, kind, start in waiting
    ]
    for number, calibration in as_finished("calibrating", jobs):
        path, run, case, problem, kind, start = waiting[number]
        content = {
            "format_version": FORMAT_VERSION,
            "policy": kind,
            "feeders_out": case.failures.out,
            "start": str(problem.demand.start[0]),
            "made_for": _fingerprints(case, problem),
            "run": run,
            "options": options.model_dump(),
            "versions": system(),
            "warm": start is not None,
            "iterations": calibration.iterations,
            "change": calibration.change.tolist(),
            "total_kva": problem.demand.forecast_kva[0].sum(1).tolist(),
            "loads": problem.grid.loads.name[problem.contracts.load].tolist(),
            "table": calibration.table.tolist(),
        }
        write_json(path, content)
        yield Entry("+".join(case.failures.out), kind, "warm" if start else "cold", calibration)


def _refuse_newer(path: Path) -> None:
    """A damaged file is rebuilt, but a later release's is not overwritten."""
    try:
        read_json(path, FORMAT_VERSION)
    except NewerFormatError:
        raise
    except InputError:
        pass
