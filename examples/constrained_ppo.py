"""Constrained RL: PPO with a Lagrange multiplier, which holds the mean `cost` to its budget.

python examples/constrained_ppo.py 200000

It shows where the cost and the budget are. For a policy that learns well, start from `ppo.py`.
"""

import sys

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecNormalize

import lsoc_env
from lsoc_env.adapters.sb3 import SB3VecEnv

ENV_ID, DOLLARS, RATE = "lsoc/EventSmall-v1", 100_000, 0.2


class Lagrangian(VecEnvWrapper):
    """reward / DOLLARS − multiplier · cost / budget. The multiplier rises while over the budget."""

    def __init__(self, envs, budget):
        super().__init__(envs)
        self.budget, self.multiplier, self.used = budget, 0.0, 0.0

    def reset(self):
        self.used = 0.0
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, done, infos = self.venv.step_wait()
        share = np.array([info["cost"] for info in infos]) / self.budget
        rewards = rewards / DOLLARS - self.multiplier * share
        self.used += share.mean()
        if done.all():  # the envs end together
            self.multiplier = max(self.multiplier + RATE * (self.used - 1), 0.0)
            print(f"cost {self.used:.0%} of the budget, multiplier {self.multiplier:.2f}")
            self.used = 0.0
        return observations, rewards, done, infos


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
lagrangian = Lagrangian(VecMonitor(SB3VecEnv(ENV_ID, 32)), lsoc_env.COST_BUDGETS[ENV_ID])
envs = VecNormalize(lagrangian, norm_reward=False)
model = MaskablePPO(
    "MultiInputPolicy", envs, n_steps=72, batch_size=576, n_epochs=2, seed=0, verbose=1
)
model.learn(steps)
