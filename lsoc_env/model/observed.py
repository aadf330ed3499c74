"""From observations, one or a batch, back to the State and to what may be done in it.

All that takes an observation from a user checks it here, since kernels check nothing.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, columns
from lsoc_env.base.errors import LIMITS, InputError
from lsoc_env.base.memo import Memo
from lsoc_env.model import state as states
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State

# The keys that follow from the State, where a task has them.
DERIVED = ("planned_outages", "demand_error", "demand", "relief", "relief_deep", "relief_ahead")
# What is measured on a real grid, as for `lsoc plan`, may lie this far outside the space.
MEASURED = {
    "oil": (-100, 260),
    "hot_spot": (-100, 260),
    "hours_out": (0, 10_000),
    "travel_left": (0, LIMITS["hours"]),
    "rebound_due_kwh": (0, 1e7),
}
ROUNDING = 1e-5  # of a bound
_ADVICE = "give it as the bare env returns it, with no wrapper's changes"


class _Columns(NamedTuple):
    """The keys that make up a State, side by side."""

    sizes: dict[str, int]
    low: Array  # (columns,)
    high: Array
    whole: Array  # the columns that hold whole numbers


_columns: Memo[_Columns] = Memo(64)


def is_batch(observation: Observation) -> bool:
    return np.ndim(observation["hour"]) == 2


def as_batch(observation: Observation) -> dict[str, Array]:
    """One observation as a batch of one."""
    _need(observation, "hour")
    if is_batch(observation):
        raise InputError("this takes one env's observation, and got a batch")
    return {key: np.asarray(values)[None] for key, values in observation.items()}


def observed_state(problem: Problem, observation: Observation) -> State:
    """The State, as a batch of one, that gave one env's observation."""
    return observed_states(problem, as_batch(observation))


def observed_states(problem: Problem, observation: Observation) -> State:
    """The States that gave these observations. One observation gives a batch of one."""
    contracts, matrix = problem.contracts, check_observation(problem, observation)
    seen = columns(matrix, _columns_of(problem).sizes)
    fractions = seen["notified"].reshape(len(matrix), contracts.depth, len(contracts))
    notified = np.zeros(fractions.shape, np.int8)
    for level in range(1, contracts.levels.shape[1]):
        halfway = contracts.levels[:, level - 1 : level + 1].mean(1)
        notified += fractions > np.where(contracts.exists[:, level], halfway, np.inf)
    return State(
        hour=seen["hour"][:, 0].astype(np.int64),
        day=seen["day"][:, 0].astype(np.int64),
        out=seen["feeders_out"] > 0.5,
        error=seen.get("error_factors", matrix[:, :0]).copy(),
        notified=notified,
        locked=seen["locked"].astype(np.int16),
        part_state=matrix[:, matrix.shape[1] - problem.part_state_width :].copy(),
    )


def action_masks(problem: Problem, observation: Observation) -> Array:
    """Tell which requests would be accepted, as the env's own `action_masks()` does.

    Args:
        problem: The task's Problem, as in `env.unwrapped.problem`.
        observation: One env's or a vector env's, with no wrapper's changes.

    Returns:
        (choices,) booleans, or (envs, choices) for a batch. They list the choices of all entries
        in turn, so entry i begins at `problem.n_choices[:i].sum()`.
    """
    masks = states.action_masks(problem, observed_states(problem, observation))
    return masks if is_batch(observation) else np.asarray(masks[0])


def check_observation(problem: Problem, observation: Observation) -> Array:
    """Refuse what no env of this Problem could show. Returns the State's keys (batch, columns)."""
    sizes, low, high, whole = _columns_of(problem)
    batch = _numbers(observation, "hour").shape[:-1][:1]
    parts = [_numbers(observation, key, (*batch, size)) for key, size in sizes.items()]
    with np.errstate(over="ignore"):
        matrix = np.atleast_2d(np.concatenate(parts, axis=-1, dtype=np.float32))
    if not len(matrix):
        raise InputError("the batch of observations is empty")
    is_right = (matrix.min(0) >= low) & (matrix.max(0) <= high)  # and NaN is neither
    counts = matrix[:, whole]
    is_right[whole] &= (counts == np.rint(counts)).all(0)
    if not is_right.all():
        at = is_right.argmin()
        key = np.repeat(list(sizes), list(sizes.values()))[at]
        kind = "a whole number" if at in whole else "a number"
        raise InputError(
            f"the observation's {str(key)!r} must be {kind} from {low[at]:.4g} to {high[at]:.4g}; "
            f"was it rescaled? If so, {_ADVICE}"
        )
    for key in DERIVED:
        if key in observation and not np.isfinite(_numbers(observation, key)).all():
            raise InputError(f"the observation's {key!r} must hold finite numbers")
    return matrix


def _need(observation: Observation, key: str) -> None:
    if not hasattr(observation, "keys") or key not in observation.keys():  # noqa: SIM118
        raise InputError(f"the observation has no {key!r}; {_ADVICE}")


def _numbers(observation: Observation, key: str, shape: tuple[int, ...] | None = None) -> Array:
    _need(observation, key)
    try:
        values = np.asarray(observation[key])
    except ValueError:  # its rows differ in length
        values = np.array(None)
    if values.dtype.kind not in "fiub":
        raise InputError(f"the observation's {key!r} is no array of numbers")
    if shape is not None and values.shape != shape:
        raise InputError(
            f"the observation's {key!r} has the shape {values.shape}, and this Problem's has "
            f"{shape}; is it from another task or grid?"
        )
    return values


def _columns_of(problem: Problem) -> _Columns:
    def build() -> _Columns:
        variables = {**problem.own_variables, **problem.state_variables}
        bounds = {key: (variable.low, variable.high) for key, variable in variables.items()}
        for key in bounds.keys() & MEASURED:
            bounds[key] = min(*bounds[key], *MEASURED[key]), max(*bounds[key], *MEASURED[key])
        # These two spaces can have room for an index more than there is.
        bounds["day"] = 0, len(problem.demand.start) - 1
        if problem.generators:
            bounds["generator_site"] = bounds["generator_site"][0], len(problem.generators.load) - 1
        sizes = {key: variable.size for key, variable in variables.items()}
        ends = np.repeat(np.array(list(bounds.values()), float), list(sizes.values()), axis=0)
        whole = np.repeat([v.whole for v in variables.values()], list(sizes.values()))
        slack = ROUNDING * np.abs(ends) * ~whole[:, None]
        low, high = (ends + slack * [-1, 1]).T
        return _Columns(sizes, low, high, np.flatnonzero(whole))

    return _columns.get(problem.key, build)
