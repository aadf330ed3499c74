"""W: all that chance decides in an episode, drawn apart from any action.

W is a NumPy record array (hours + 1,) of uniform numbers, whose parts go by name, as in
`draws["failure"]`. Row 0 sets the start, and row t + 1 goes with step t.

In version 0 one random stream fills the rows in turn, so adding or removing a part moves all the
others' numbers. From version 1 on, each part has a stream of its own, which its name picks.
A user's parts have no columns in W: see `added.uniform`.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.failures import FAILS, HOLDS
from lsoc_env.model.problem import Problem

# How far apart the parts' streams lie in PCG64's period: NumPy's own step for `jumped`.
STREAM_STEP = 0x9E3779B97F4A7C15F39CC0605CEDC835


def draw_width(problem: Problem) -> int:
    """How many numbers a row holds."""
    return problem.draw_parts.itemsize // 8


def as_draws(problem: Problem, uniform: Array) -> Array:
    """Rows (...,) of W from uniform numbers (..., width)."""
    return np.ascontiguousarray(uniform).view(problem.draw_parts)[..., 0]


def draw_episode(problem: Problem, rng: np.random.Generator) -> Array:
    return np.asarray(draw_episodes(problem, [rng])[0])


def draw_episodes(problem: Problem, rngs: Sequence[np.random.Generator]) -> Array:
    """(episodes, hours + 1): one episode from each generator."""
    uniform = np.empty((len(rngs), problem.hours + 1, draw_width(problem)))
    draws = as_draws(problem, uniform)
    for rng, numbers, episode in zip(rngs, uniform, draws, strict=True):
        if problem.version:
            _draw_by_part(rng, episode)
        else:
            rng.random(out=numbers)
    return draws


def _draw_by_part(rng: np.random.Generator, episode: Array) -> None:
    """It takes the same amount from `rng` whatever the parts, so later episodes agree too."""
    bits = np.random.PCG64(rng.integers(2**63, size=2))
    stream, position = np.random.Generator(bits), 0
    for name in episode.dtype.names or ():
        part, start = episode[name], zlib.crc32(name.encode()) * STREAM_STEP
        bits.advance((start - position) % 2**128)
        part[:] = stream.random(part.shape)
        position = start + part.size


def supposed_draws(problem: Problem, path: Array | None = None) -> Array:
    """W in which the feeders in `path` (hours, feeders) fail, and no others; none returns.

    All else is average.
    """
    draws = as_draws(problem, np.full((problem.hours + 1, draw_width(problem)), 0.5))
    draws["failure"], draws["sure_failure"] = HOLDS, -1
    for part in problem.parts:
        for name, value in part.supposed.items():
            draws[name] = value
    if path is not None:
        draws["failure"][: len(path)][path] = FAILS
    return draws
