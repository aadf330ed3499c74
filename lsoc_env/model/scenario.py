"""The options of `reset`, which fix a part of an episode's draws."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, unknown
from lsoc_env.model.failures import FAILS, HOLDS
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State, drawn_day, initial_state

OPTIONS = ("day", "failures")


def start_episodes(problem: Problem, draws: Array, options: Mapping[str, Any] | None) -> State:
    """The state at hour 0 of the `draws` (hours + 1, batch), which the options may change."""
    if not options:
        return initial_state(problem, draws[0])
    for key in options:
        if key not in OPTIONS:
            warnings.warn(f"reset ignores the {unknown('option', key, OPTIONS)}", stacklevel=3)
    day = drawn_day(problem, draws[0])
    if options.get("day") is not None:
        day = _days(options["day"], len(problem.demand.start), len(day))
    if options.get("failures") is not None:
        _fix_failures(problem, draws, options["failures"])
    return initial_state(problem, draws[0], day)


def options_of(options: Mapping[str, Any], envs: slice, batch: int) -> Mapping[str, Any]:
    """The options for some envs of a batch: `day` may have an entry for each."""
    day: Any = options.get("day")
    if np.ndim(day) == 0:
        return options
    if np.shape(day) != (batch,):
        raise InputError(f"options: day must be one number, or one for each of {batch} envs")
    return {**options, "day": np.asarray(day)[envs]}


def _days(given: Any, n_days: int, batch: int) -> Array:
    day = np.asarray(given)
    if day.dtype.kind not in "iu" or day.shape not in ((), (batch,)) or (day % n_days != day).any():
        raise InputError(
            f"options: day must be a whole number from 0 to {n_days - 1}, not {given!r}"
        )
    return np.full(batch, day, np.int64)


def _fix_failures(problem: Problem, draws: Array, failures: Any) -> None:
    """These feeders fail, and no other by chance. Repairs take the time that they drew."""
    if not isinstance(failures, Mapping):
        raise InputError(f'options: failures must be like {{"F3": 5}}, not {failures!r}')
    draws["failure"] = HOLDS
    draws["sure_failure"] *= -1  # it then picks no feeder, and still seeds the added parts
    if problem.hazards:
        draws["first_out"] = -1
    for name, hour in failures.items():
        if not isinstance(hour, int | np.integer) or not 0 <= hour < problem.hours:
            raise InputError(
                f"options: feeder {name!r} must fail at an hour from 0 to {problem.hours - 1}, "
                f"not {hour!r}"
            )
        draws["failure"][hour, :, problem.grid.feeder_index(str(name))] = FAILS
