"""W: all that chance decides in an episode, drawn apart from any action.

W is a NumPy record array (hours + 1,) of uniform numbers, whose parts go by name, as in
`draws["failure"]`. Row 0 sets the start, and row t + 1 goes with step t.
"""

from collections.abc import Sequence

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.failures import FAILS, HOLDS
from lsoc_env.model.problem import Problem


def draw_width(problem: Problem) -> int:
    """How many numbers a row holds."""
    return problem.draw_parts.itemsize // 8


def as_draws(problem: Problem, uniform: Array) -> Array:
    """Rows (...,) of W from uniform numbers (..., width)."""
    return np.ascontiguousarray(uniform).view(problem.draw_parts)[..., 0]


def draw_episode(problem: Problem, rng: np.random.Generator) -> Array:
    return as_draws(problem, rng.random((problem.hours + 1, draw_width(problem))))


def draw_episodes(problem: Problem, rngs: Sequence[np.random.Generator]) -> Array:
    """(episodes, hours + 1): one episode from each generator."""
    uniform = np.empty((len(rngs), problem.hours + 1, draw_width(problem)))
    for rng, episode in zip(rngs, uniform, strict=True):
        rng.random(out=episode)
    return as_draws(problem, uniform)


def supposed_draws(problem: Problem, path: Array | None = None) -> Array:
    """W in which the feeders in `path` (hours, feeders) fail, and no others; none returns.

    All else is average.
    """
    draws = as_draws(problem, np.full((problem.hours + 1, draw_width(problem)), 0.5))
    draws["failure"], draws["sure_failure"] = HOLDS, -1
    for part in problem.parts:
        for name, (_, value) in part.draws().items():
            draws[name] = value
    if path is not None:
        draws["failure"][: len(path)][path] = FAILS
    return draws
