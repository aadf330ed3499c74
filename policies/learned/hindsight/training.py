"""Rounds of policy iteration over the training cities, with a checkpoint after every few."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from lsoc_env import SEEDS, InputError, Problem
from lsoc_env.wrappers import Hindsight
from policies.learned.checkpoints import Progress, Run, Trainer, envs_of
from policies.learned.hindsight.learning import Learner, fit, play
from policies.learned.hindsight.policy import HindsightPolicy
from policies.learned.hindsight.targets import require_event
from policies.policy import Array, is_batched

CITIES_PER_ROUND, ROUNDS_PER_LEG = 4, 8
HALVING_ROUNDS = 6  # the learning rate is half after so many, and the average's memory is one round
VALIDATION_EPISODES = 48  # they show the progress, and choose nothing
TRAINING_STREAM = 24  # second word of the random seed


def train_in_hindsight(run: Run) -> Iterator[Progress]:
    """The teacher plays the first round."""
    problems, settings = run.problems, run.settings
    require_event(problems[0])
    if not is_batched(run.teacher(problems[0])):
        raise InputError(f"--clone: hindsight needs a policy with act_batch, not {settings.clone}")
    torch.manual_seed(settings.seed)
    learner, per_round = Learner(), CITIES_PER_ROUND * settings.envs * problems[0].hours
    optimizer = torch.optim.Adam(learner.weights.values(), settings.learning_rate)

    def player(problem: Problem) -> HindsightPolicy:
        return HindsightPolicy(problem, learner.arrays())

    def learn(steps: int) -> int:
        number, experiences = steps // per_round, []
        rng = np.random.default_rng([settings.seed, TRAINING_STREAM, number])
        for turn in range(number * CITIES_PER_ROUND, (number + 1) * CITIES_PER_ROUND):
            problem = problems[turn % len(problems)]
            envs = Hindsight(envs_of(problem, settings.envs))
            teacher = None if number else run.teacher(problem)
            experiences.append(play(player(problem), envs, _hot_seeds(envs, rng), teacher))
        age = (number + 1) / HALVING_ROUNDS
        optimizer.param_groups[0]["lr"] = settings.learning_rate / (1 + age)
        fit(learner, optimizer, experiences, age, rng)
        return steps + per_round

    episodes, leg = VALIDATION_EPISODES, ROUNDS_PER_LEG * per_round
    trainer = Trainer(learner, optimizer, learn, player, episodes, leg, keeps_latest=True)
    with threadpool_limits(1, "blas"):
        yield from run.legs(trainer)


def _hot_seeds(envs: Any, rng: np.random.Generator) -> Array:
    """For each env, the hotter of two training episodes, as more is at stake in those.

    The network sees the heat wave from the start, so this calls for no weights.
    """
    seeds = rng.integers(len(SEEDS["train"]), size=(2, envs.num_envs))
    first, second = (envs.reset(seed=row)[0]["heat_wave"].sum(1) for row in seeds)
    return np.where(first >= second, seeds[0], seeds[1])
