"""Plain PPO with stable-baselines3's default network on Event. It fits one city alone:

python examples/plain_ppo.py 500000
lsoc evaluate plain_ppo.zip rule none --env lsoc/Event-v0
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from lsoc_env.adapters.sb3 import SB3VecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
envs = VecNormalize(VecMonitor(SB3VecEnv("lsoc/Event-v0", 64)))
model = PPO("MultiInputPolicy", envs, n_steps=72, batch_size=1152, n_epochs=4, seed=0, verbose=1)
model.learn(steps)
model.save("plain_ppo.zip")
envs.save("plain_ppo_vecnormalize.pkl")
