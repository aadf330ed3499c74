"""The scenarios that policies are evaluated on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, digest
from lsoc_env.model.draws import draw_episodes, supposed_draws
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import failure_paths

Seed = int | list[int]
SAMPLED_PATHS = 20_000
# Second words of the random seeds. Policies draw from streams of their own.
SCENARIO_STREAM, EPISODE_STREAM = 10, 11


class Scenarios(NamedTuple):
    draws: Array  # (scenarios, hours + 1)
    probability: Array  # (scenarios,) need not sum to 1


def most_probable(problem: Problem, count: int, seed: int) -> Scenarios:
    """The likeliest of many sampled failure paths, with their exact probabilities.

    Where more than the failures varies, no two scenarios are equal, and a plain sample is taken.
    """
    rng = np.random.default_rng([seed, SCENARIO_STREAM])
    if not problem.only_failures_vary:
        draws = draw_episodes(problem, [rng] * count)
        return Scenarios(draws, np.full(count, 1 / count))
    found: dict[bytes, Array] = {}
    for _ in range(max(SAMPLED_PATHS, 20 * count) // 500):
        draws = draw_episodes(problem, [rng] * 500)
        for path in failure_paths(problem, draws):
            if (key := np.packbits(path).tobytes()) not in found:
                found[key] = path.copy()
    paths = np.array(list(found.values()))
    probability = problem.failures.probability(paths)
    best = np.argsort(-probability, kind="stable")[:count]
    draws = np.array([supposed_draws(problem, path) for path in paths[best]])
    return Scenarios(draws, probability[best])


def sampled(problem: Problem, count: int, seed: int) -> Array:
    """The draws of independent episodes, for intervals."""
    return of_seeds(problem, sampled_seeds(count, seed))


def sampled_seeds(count: int, seed: int) -> list[Seed]:
    return [[seed, EPISODE_STREAM, episode] for episode in range(count)]


def of_seeds(problem: Problem, seeds: Iterable[Seed]) -> Array:
    """The draws that the env makes on `reset(seed=...)`."""
    return draw_episodes(problem, [np.random.default_rng(seed) for seed in seeds])


def distinct(problem: Problem, draws: Array) -> tuple[Array, Array]:
    """One of each scenario among `draws`, and where each of them went.

    Those with a common beginning come together, so that a worker can reuse its decisions.
    """
    if problem.only_failures_vary:
        keys = [path.tobytes() for path in failure_paths(problem, draws)]
    else:
        keys = [digest(episode).encode() for episode in draws]
    _, first, inverse = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    return draws[first], inverse
