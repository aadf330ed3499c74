"""Training PPO and MaskablePPO on the shared network, in legs that each end in a checkpoint."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from lsoc_env.adapters.sb3 import SB3VecEnv
from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.model.draws import draw_episode
from lsoc_env.model.problem import Problem
from lsoc_env.task.presets import SEEDS
from policies.learned.checkpoints import Progress, Run, Trainer
from policies.learned.network import LearnedPolicy, LoadNetwork, SharedLoadPolicy
from policies.learned.sampling import as_tensors
from policies.rollout import play

ROLLOUTS_PER_LEG = 8
VALIDATION_EPISODES = 128


class _GainOverIdle(SB3VecEnv):
    """Rewards less those of twin envs that meet the same draws and never curtail.

    No action changes the twins, so the best policy is the same, with far less noise to learn in.
    """

    def __init__(self, problem: Problem, num_envs: int) -> None:
        super().__init__("lsoc/Exp1-v0", num_envs, problem=problem)
        self._twins = SB3VecEnv("lsoc/Exp1-v0", num_envs, problem=problem)
        at_stake = (problem.demand.forecast_kva * problem.margin)[..., problem.contracts.load]
        self._unit = max(abs(at_stake.sum(-1).mean()), 1e-9) * np.sqrt(problem.hours)

    def seed(self, seed: int | None = None) -> Any:
        self._twins.seed(seed)
        return super().seed(seed)

    def reset(self) -> Any:
        self._twins.reset()
        return super().reset()

    def step_wait(self) -> Any:
        observation, reward, done, infos = super().step_wait()
        idle = self._twins.step(np.zeros_like(self._actions))[1]
        return observation, (reward - idle) / self._unit, done, infos


def train(run: Run) -> Iterator[Progress]:
    """A round is a whole leg."""
    problems, problem, settings = run.problems, run.problems[0], run.settings
    envs = _GainOverIdle(problem, settings.envs)
    model: Any = (MaskablePPO if settings.algorithm == "maskable-ppo" else PPO)(
        SharedLoadPolicy,  # type: ignore[arg-type]
        envs,
        n_steps=problem.hours,
        batch_size=max(2, settings.envs * problem.hours // 4),
        n_epochs=3,
        gamma=0.9,  # a notice has done its work within a few hours
        vf_coef=0.1,
        gae_lambda=0.9,
        policy_kwargs={"problem": problem},
        seed=settings.seed,
        device="cpu",
    )
    model.set_logger(run.logger)
    network, rollout = model.policy.network, settings.envs * problem.hours

    def learn(steps: int) -> int:
        model.num_timesteps, end = steps, min(steps + ROLLOUTS_PER_LEG * rollout, settings.steps)
        while (steps := model.num_timesteps) < end:
            turn = problems[steps // rollout % len(problems)]
            network.serve(turn)
            if len(problems) > 1:
                _move(model, _GainOverIdle(turn, settings.envs))
            rng = np.random.default_rng([settings.seed, steps])
            model.set_random_seed(int(rng.integers(len(SEEDS["train"]) - settings.envs)))
            model._last_obs = None  # makes SB3 reset the envs, under the new seed
            rate = settings.learning_rate / (1 + steps / 200_000)
            model.lr_schedule = lambda _, rate=rate: rate
            model.learn(rollout if len(problems) > 1 else end - steps, reset_num_timesteps=False)
        return steps

    def player(city: Problem) -> LearnedPolicy:
        network.serve(city)
        return LearnedPolicy(network)

    optimizer, clone = model.policy.optimizer, partial(_clone, run, network)
    return run.legs(Trainer(network, optimizer, learn, player, VALIDATION_EPISODES, clone=clone))


def _move(model: Any, envs: SB3VecEnv) -> None:
    """`set_env` would refuse another city's spaces, which the shared network does not mind."""
    spaces = envs.observation_space, envs.action_space
    model.env, (model.observation_space, model.action_space) = envs, spaces
    model.policy.observation_space, model.policy.action_space = spaces
    model.rollout_buffer = type(model.rollout_buffer)(
        model.n_steps, *spaces, model.device, model.gae_lambda, model.gamma, envs.num_envs
    )


def _clone(run: Run, network: LoadNetwork) -> None:
    """Fit the network to the teacher's actions."""
    rng, batches = np.random.default_rng(run.settings.seed), []
    for problem, policy, seeds in run.lessons(rng):
        engine = Engine(problem)
        steps = [
            step
            for seed in seeds
            for step in play(problem, policy, draw_episode(problem, np.random.default_rng(seed)))
        ]
        rows = [engine.observe_one(step.state) for step in steps]
        seen: dict[str, Array] = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        batches.append((problem, seen, torch.tensor(np.array([step.action for step in steps]))))
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for update in range(40 * run.settings.clone_episodes):
        problem, seen, actions = batches[update % len(batches)]
        network.serve(problem)
        batch = rng.integers(len(actions), size=32)
        logits, _ = network(as_tensors({key: values[batch] for key, values in seen.items()}), True)
        # A request that the dwell rule would reject has nothing to teach.
        taken = logits.log_softmax(-1).gather(-1, actions[batch, :, None])
        optimizer.zero_grad()
        (-taken[taken > -1e6].mean()).backward()
        optimizer.step()
