"""Tuning a rule's options by CMA-ES, on stratified training episodes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from cmaes import CMA

import policies
from experiments.scoring.parallel import run_all
from experiments.scoring.scenarios import Seed, of_seeds
from experiments.scoring.scores import plays, total_rewards
from experiments.scoring.screen import screen, severity
from experiments.scoring.strata import Strata
from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem
from lsoc_env.task.presets import SEEDS
from policies.event.heat_rule import default_options
from policies.policy import is_batched

POOL_PER_EPISODE = 16  # in each city. The pool's own error hardly moves the best options.
# For each option that is searched: the first deviation of its logarithm.
DEVIATIONS = {
    "rule": {"start": 0.08}
    | dict.fromkeys(["width", "margin", "curtail", "curtail_deep", "discharge", "charge"], 0.6)
    | dict.fromkeys(["put_off", "run", "move"], 0.6),
    "heat-rule": {"centre": 0.03, "width": 0.25}
    | dict.fromkeys(["curtail", "keep", "defer", "ration", "discharge"], 0.25)
    | dict.fromkeys(["oil", "drift", "outage", "cable", "cut_off", "hotter", "wait"], 0.4)
    | dict.fromkeys(["charge", "refill", "put_off", "run", "move", "stay"], 0.4),
}
# Where the search for `rule` begins. That for `heat-rule` begins at its defaults for the task.
RULE_START = {
    "start": 1.2,
    "width": 0.2,
    "margin": 0.15,
    "curtail": 0.1,
    "curtail_deep": 0.15,
    "discharge": 0.15,
    "charge": 0.05,
    "put_off": 0.05,
    "run": 0.03,
    "move": 0.1,
}


class Generation(NamedTuple):
    options: dict[str, float]  # the middle of the search after it
    gain: float  # in mean F over doing nothing, of its candidates on its episodes


def tune(
    name: str, problems: Sequence[Problem], generations: int, episodes: int, pool: int, seed: int
) -> Iterator[Generation]:
    """Each generation draws new episodes from the next city's pool, and all candidates play them.

    A candidate's fitness is  Σ weight · (F − F with nothing done)  over those episodes.
    """
    start = RULE_START if name == "rule" else default_options(problems[0]).model_dump()
    deviations, rng = DEVIATIONS[name], np.random.default_rng(seed)

    def options_at(point: Array) -> dict[str, float]:
        steps = zip(deviations.items(), point, strict=True)
        return {key: float(f"{start[key] * np.exp(size * x):.3g}") for (key, size), x in steps}

    problems = problems[:generations]
    seeds = rng.choice(len(SEEDS["train"]), (len(problems), pool), replace=False)
    pools = list(zip(problems, seeds.tolist(), strict=True))
    screened = screen("training", pools).reshape(*seeds.shape, -1)
    search = CMA(np.zeros(len(deviations)), 1.0, seed=seed)
    for number in range(generations):
        city = number % len(problems)
        strata = Strata.of(severity(screened[city]), episodes)
        drawn = strata.draw(rng)
        points = [search.ask() for _ in range(search.population_size)]
        played = partial(returns, name, problems[city], seeds[city, drawn].tolist())
        f = run_all(f"generation {number + 1}", [partial(played, options_at(x)) for x in points])
        gains = (np.array(f) - screened[city, drawn, 1]) @ strata.weights(drawn)
        search.tell(list(zip(points, -gains, strict=True)))
        yield Generation(options_at(search.mean), float(gains.mean()))


def returns(name: str, problem: Problem, seeds: Sequence[Seed], options: dict[str, float]) -> Array:
    policy, draws = policies.make(name, problem, **options), of_seeds(problem, seeds)
    return total_rewards(plays(problem, policy, draws, is_batched(policy)))
