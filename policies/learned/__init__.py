"""Learned baselines on stable-baselines3. They need the `rl` extra."""

from lsoc_env.base.errors import require

require("sb3_contrib", "rl")
