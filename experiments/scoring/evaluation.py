"""Any policies on any episodes, dealt out as jobs to the workers."""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lsoc_env
import policies
from experiments.scoring.guard import guarded
from experiments.scoring.parallel import run_all, workers
from experiments.scoring.scores import (
    BATCH,
    STATISTICS,
    Scores,
    batches,
    ledger_names,
    plays,
    score_actions,
    score_steps,
)
from experiments.scoring.time_limit import timed, with_timed_calls
from experiments.scoring.unfinished import Job, run_resuming
from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.cache import on_disk, source_digest
from lsoc_env.base.errors import InputError
from lsoc_env.engine.threaded import joined
from lsoc_env.model.added import PartError
from lsoc_env.model.problem import Problem
from policies.bound import upper_bound
from policies.choices import warn_of_idle
from policies.options import Calibrated
from policies.paper.calibration import ITERATIONS, Calibration, calibrate, solver_key
from policies.policy import is_batched
from policies.registry import BATCHED, OPTIONS, from_object
from policies.rollout import as_policy_error, fixed_plan

Row = dict[str, Any]  # of a result file, by column
Cities = Sequence[tuple[Problem, Array]]  # each with the draws of its episodes
BOUND = "bound"
# Each job builds its policy anew, and plays this many episodes, or one batch. The sizes are fixed
# so that the number of workers cannot change a result.
EPISODES_PER_JOB = 8


class Entry(NamedTuple):
    """A row of a table: a policy as `policies.make` takes it, or the bound."""

    label: str
    name: str
    options: dict[str, Any]
    protocol: str = "closed-loop"
    given: Any = None  # a factory or an object from Python, in place of the name

    def __str__(self) -> str:
        return self.label

    @property
    def is_ours(self) -> bool:
        return self.given is None and self.name in (*OPTIONS, BOUND)

    @property
    def is_bound(self) -> bool:
        return self.is_ours and self.name == BOUND

    @property
    def is_object(self) -> bool:
        """It may hold a device or a state of its own, and so stays in this process."""
        acts = hasattr(self.given, "act") or hasattr(self.given, "predict")
        return acts and not isinstance(self.given, type)

    @property
    def file(self) -> Path | None:
        """A user's model, or the file of their factory."""
        if self.is_ours or self.given is not None:
            return None
        return Path(self.name if self.name.endswith(".zip") else self.name.rpartition(":")[0])

    def source(self) -> str:
        """A digest of the simulator, the policies with their weights, the scoring and its file."""
        code = map(source_digest, [Path(lsoc_env.__file__).parent, Path(__file__).parent])
        return digest(*code, solver_key(), self.file and self.file.read_bytes())


@dataclass
class Result:
    """An entry's record, by episode; or only the `error` that stopped it."""

    entry: Entry
    error: str = ""
    actions: Array = field(default_factory=lambda: np.empty(0))  # (episodes, hours, entries)
    statistics: Array = field(default_factory=lambda: np.empty(0))  # (episodes, STATISTICS)
    seconds: Array = field(default_factory=lambda: np.empty(0))  # (episodes played, hours)
    statuses: dict[str, int] = field(default_factory=dict)
    calibration: Calibration | None = None
    failures: Array = field(default_factory=lambda: np.empty(0))  # (episodes,) as text
    ledger: dict[str, Array] = field(default_factory=dict)  # each (episodes,), if there are parts
    other_actions: list[Array] = field(default_factory=list)  # in each city after the first
    stored: dict[str, Any] = field(default_factory=dict)  # what made it, if it is a stored row

    @property
    def f(self) -> Array:
        return self.statistics[:, 0]

    def take(self, episodes: Array) -> "Result":
        return replace(
            self,
            actions=self.actions[episodes],
            statistics=self.statistics[episodes],
            failures=self.failures[episodes],
            ledger={name: values[episodes] for name, values in self.ledger.items()},
        )

    def marked(self, mark: str) -> "Result":
        return replace(self, entry=self.entry._replace(label=f"{self.entry.label} ({mark})"))

    def episode_rows(self) -> list[dict[str, float]]:
        columns = dict(zip(STATISTICS, self.statistics.T, strict=True)) | self.ledger
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]


def evaluate(
    title: str, cities: Cities, entries: Sequence[Entry], cached: bool, to_store: bool = False
) -> list[list[Result]]:
    """The results, by city and entry, of all entries on each city's Problem and draws.

    With `cached`, the built-in policies' scores stay in the cache on disk. For a row that is
    `to_store`, a job is one episode or one batch, and is timed as `_score_for_row` says.
    """
    problems = [problem for problem, _ in cities]
    if any(entry.is_ours and entry.name != "none" for entry in entries):
        warn_of_idle(problems[0])
    calibrations, batched = _calibrate(title, problems, entries), _are_batched(problems[0], entries)
    score, singly = (_score_for_row, 1) if to_store else (_score, EPISODES_PER_JOB)
    work = []
    for city, (problem, draws) in enumerate(cities):
        for at, entry in enumerate(entries):
            size = len(draws) if entry.protocol == "plan" else BATCH if batched[at] else singly
            # The cache keeps ours, and nothing tells whether an object is still the same.
            source, is_kept = entry.source(), not cached if entry.is_ours else entry.given is None
            for some in batches(len(draws), size):
                job = partial(score, problem, entry, draws[some], cached)
                name = digest(Path.cwd(), *_played(problem, entry, draws[some])) if is_kept else ""
                work.append((city, at, Job(job, entry, entry.file, name, source)))
    parts = defaultdict(list)
    for here in (False, True):
        chosen = [(city, at, job) for city, at, job in work if entries[at].is_object == here]
        with workers(1) if here else contextlib.nullcontext():
            done = run_resuming(f"{title}: deciding", [job for *_, job in chosen])
        for (city, at, _), part in zip(chosen, done, strict=True):
            parts[city, at].append(part)
    return [
        [
            _result_of(problem, entry, parts[city, at], calibrations.get((city, entry.label)))
            for at, entry in enumerate(entries)
        ]
        for city, problem in enumerate(problems)
    ]


def _calibrate(
    title: str, problems: Sequence[Problem], entries: Sequence[Entry]
) -> dict[tuple[int, str], Calibration]:
    """By city and label. Each is cached, so the jobs that follow find it."""
    jobs = {
        (city, entry.label): partial(calibrate, entry.name, problem, Calibrated(**entry.options))
        for city, problem in enumerate(problems)
        for entry in entries
        if entry.is_ours and entry.name in ITERATIONS
    }
    found = run_all(f"{title}: calibrating", list(jobs.values()), [label for _, label in jobs])
    return {key: v for key, v in zip(jobs, found, strict=True) if isinstance(v, Calibration)}


def _are_batched(problem: Problem, entries: Sequence[Entry]) -> list[bool]:
    """Which entries have `act_batch`. A user's policy must be built to tell."""
    found = {at: entry.name in BATCHED for at, entry in enumerate(entries) if entry.is_ours}
    found |= {at: _probe(problem, entry) for at, entry in enumerate(entries) if entry.is_object}
    others = {at: entry for at, entry in enumerate(entries) if at not in found}
    jobs = [Job(partial(_probe, problem, entry), entry, entry.file) for entry in others.values()]
    found |= dict(zip(others, run_resuming("building policies", jobs), strict=True))
    return [found[at] is True for at in range(len(entries))]


def _probe(problem: Problem, entry: Entry) -> bool:
    """A policy that cannot be built fails again in its first job, which reports it."""
    with contextlib.suppress(InputError, MemoryError), guarded(problem) as copy:
        return is_batched(timed(_build, entry, copy))
    return False


def _build(entry: Entry, problem: Problem) -> Any:
    if entry.given is None:
        return policies.make(entry.name, problem, **entry.options)
    return from_object(entry.given, problem)


def _played(problem: Problem, entry: Entry, draws: Array) -> tuple[object, ...]:
    return problem.key, entry.name, entry.protocol, sorted(entry.options.items()), draws


def _score_for_row(problem: Problem, entry: Entry, *others: Any) -> Scores | InputError:
    """A built-in policy waits for nothing, so time that its core gave to others is taken off."""
    began = time.process_time(), time.perf_counter()
    scores = _score(problem, entry, *others)
    share = (time.process_time() - began[0]) / (time.perf_counter() - began[1])
    if entry.is_ours and not isinstance(scores, InputError):
        scores["seconds"] = scores["seconds"] * min(share, 1)
    return scores


def _score(problem: Problem, entry: Entry, draws: Array, cached: bool) -> Scores | InputError:
    """The scores, or the error that stopped them."""
    try:
        if not entry.is_ours:
            with guarded(problem) as copy:
                return _play(problem, entry, draws, copy)
        if not cached:
            return _play(problem, entry, draws, problem)
        key = entry.source(), *_played(problem, entry, draws)
        return on_disk("decisions", key, lambda: _play(problem, entry, draws, problem))
    except PartError:  # no policy's fault
        raise
    except InputError as error:
        return InputError(str(error))
    except MemoryError:
        return InputError("on running out of memory")


def _play(problem: Problem, entry: Entry, draws: Array, shown: Problem) -> Scores:
    """The policy is built from `shown`, and plays on `problem`."""
    if entry.is_bound:
        return _bound(problem, entry, draws)
    if entry.is_ours and entry.name in ("none", "base"):  # every table needs them, at any limit
        built = policy = _build(entry, shown)
    else:
        policy = with_timed_calls(built := timed(_build, entry, shown))
    if entry.protocol == "plan":
        plan = score_steps(problem, fixed_plan(problem, policy))
        actions = np.broadcast_to(plan["actions"], (len(draws), *plan["actions"].shape[1:]))
        once = {name: plan[name] for name in ("actions", "seconds", "status")}
        return score_actions(problem, draws, actions) | once
    played = plays(problem, policy, draws, is_batched(built))
    return dict(joined([score_steps(problem, steps) for steps in played]))


def _bound(problem: Problem, entry: Entry, draws: Array) -> Scores:
    """F is the bound's; the other statistics are those of the actions that it found."""
    with as_policy_error("on solving"):
        found = [upper_bound(problem, episode, **entry.options) for episode in draws]
    bound, actions, status = map(np.array, zip(*found, strict=True))
    scores = score_actions(problem, draws, actions)
    scores["statistics"][:, 0] = bound
    return scores | {"status": status, "seconds": np.empty((0, problem.hours))}


def _result_of(
    problem: Problem, entry: Entry, parts: list[Any], calibration: Calibration | None
) -> Result:
    if errors := [part for part in parts if isinstance(part, InputError)]:
        return Result(entry, error=str(errors[0]))
    scores = joined(parts)
    statistics, actions = scores["statistics"], scores["actions"]
    return Result(
        entry,
        actions=np.broadcast_to(actions, (len(statistics), *actions.shape[1:])),
        statistics=statistics,
        seconds=scores["seconds"],
        statuses=dict(sorted(Counter(filter(None, scores["status"].tolist())).items())),
        calibration=calibration,
        failures=scores["failures"],
        ledger=dict(zip(ledger_names(problem), scores["ledger"].T, strict=True)),
    )
