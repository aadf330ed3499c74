"""A stable-baselines3 agent of your own, on the leaderboard:

python examples/sb3_agent.py 100000
lsoc evaluate my_agent.zip rh base none --env lsoc/Small-v0
"""

import sys

from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from lsoc_env.adapters.sb3 import SB3VecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
envs = VecNormalize(VecMonitor(SB3VecEnv("lsoc/Small-v0", 64)), norm_obs=False, gamma=1.0)
model = MaskablePPO(
    "MultiInputPolicy", envs, n_steps=30, batch_size=240, gamma=1.0, seed=0, verbose=1
)
model.learn(steps)
model.save("my_agent.zip")
