"""Telling the author of a part what it gets wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.base.user_code import UserObject
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.model.added import AddedResource, as_part_error
from lsoc_env.model.problem import Problem
from lsoc_env.task.build import make_problem
from lsoc_env.vector import LoadCurtailmentVectorEnv

SEEDS = (0, 1, 2)
ACTING, HELD_HOURS = 0.4, 8  # the share of entries that make a random request; and for how long

Record = dict[str, Array]  # each (hours, envs, ...)


def check_part(
    factory: Any, task: str = "lsoc/EventSmall-v1", policy: Any = None, **settings: Any
) -> None:
    """Play a few episodes with a part, and raise at its first fault.

    Under random requests, it checks that a seed repeats, that a batch equals single envs, that the
    part keeps nothing in itself, that masks agree with rejections, and that a resource at choice 0
    changes no reward. Every step checks the rest, such as the bounds of its state.

    Args:
        factory: As an entry of the setting `parts`.
        task: An env id.
        policy: A factory of a policy to play instead, for what random requests seldom reach.
        settings: Changes to the task. Its `parts` are those that this one builds on.

    Raises:
        InputError: It names the part and the fault.
    """
    without = make_problem(task, **settings)
    settings["parts"] = [*without.added_parts, factory]
    problem = make_problem(task, **settings)
    added, rng = problem.added[-1], np.random.default_rng(0)
    shape = problem.hours, len(SEEDS), len(problem.n_choices)
    actions = rng.integers(problem.n_choices, size=shape) * (rng.random(shape) < ACTING)
    actions[:, 1:] = actions[np.arange(problem.hours) // HELD_HOURS, 1:]  # the first env's vary
    for env, seed in enumerate(SEEDS if policy else ()):
        single, agent = LoadCurtailmentEnv(problem=problem), policy(problem)
        agent.reset()
        observation = single.reset(seed=seed)[0]
        for action in actions[:, env]:
            action[:] = agent.act(observation)
            observation = single.step(action)[0]

    def same(first: Record, second: Record, fault: str) -> None:
        for name in first:
            if not np.allclose(first[name], second[name], 1e-3, 1e-3):
                raise InputError(f"{fault} ({name!r} differs)")

    with as_part_error(added.label, "on being checked"):
        batch = _played(problem, SEEDS, actions)
        same(batch, _played(problem, SEEDS, actions), "a seed does not repeat; use hour.draws")
        if UserObject(added.part).key != added.code.key:
            raise InputError("it changes itself; keep what changes in hour.state")
        for env, seed in enumerate(SEEDS):
            row = {name: values[:, [env]] for name, values in batch.items()}
            same(row, _played(problem, [seed], actions[:, [env]]), "envs of a batch get mixed")
        same({"rejected": batch["masked"]}, batch, "masks and rejections disagree")
        if make_problem(task, **settings).key != problem.key:
            raise InputError("its factory builds another part each time; seed it")
        if isinstance(added, AddedResource):
            others = actions[..., : len(without.n_choices)]
            actions[..., others.shape[-1] :] = 0
            idle = {"reward": _played(problem, SEEDS, actions)["reward"]}
            same(idle, _played(without, SEEDS, others), "choice 0 must do nothing")


def _played(problem: Problem, seeds: Sequence[int], actions: Array) -> Record:
    envs = LoadCurtailmentVectorEnv(len(seeds), problem=problem)
    envs.reset(seed=list(seeds))
    first_choice, hours = problem.n_choices.cumsum() - problem.n_choices, []
    for action in actions:
        masked = ~np.take_along_axis(envs.action_masks(), first_choice + action, 1)
        observation, reward, *_, info = envs.step(action)
        hours.append(info | observation | {"reward": reward, "masked": masked})
    return {name: np.array([hour[name] for hour in hours], float) for name in hours[0]}
