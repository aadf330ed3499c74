"""An id keeps its behaviour. If this fails, mend the code or give the change a new id."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from lsoc_env.task.presets import ENV_IDS

# A file for each release that added ids. None is ever regenerated.
RECORDED = {
    task: steps
    for path in Path(__file__).parent.glob("recorded_*.json")
    for task, steps in json.loads(path.read_text()).items()
}


def trajectory(task):
    """For two episodes, each step's reward, cost, and a weighted sum of each observed array."""
    env, steps = gymnasium.make(ENV_IDS[task]), []
    levels = env.action_space.nvec
    for seed in (0, None):
        env.reset(seed=seed)
        for hour in range(env.unwrapped.problem.hours):
            seen, reward, _, _, info = env.step(
                (np.arange(len(levels)) + hour) * (hour + 1) // 3 % levels
            )
            sums = [float(seen[key] @ np.linspace(1, 2, len(seen[key]))) for key in sorted(seen)]
            steps.append([reward, info["cost"], *sums])
    return steps


@pytest.mark.parametrize("task", [task for task in ENV_IDS if ENV_IDS[task].endswith("-v0")])
def test_v0_plays_as_recorded(task):
    recorded = np.array(RECORDED[task])
    assert np.array(trajectory(task)) == pytest.approx(recorded, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("task", [task for task in ENV_IDS if ENV_IDS[task].endswith("-v1")])
def test_v1_plays_as_recorded(task):
    """Rounding can end an hour's shedding a round sooner, which moves load between hours."""
    recorded, played = np.array(RECORDED[task]), np.array(trajectory(task))
    assert played[:, 1:] == pytest.approx(recorded[:, 1:], rel=5e-3, abs=0.1)
    assert played[:, 0] == pytest.approx(recorded[:, 0], rel=0.1)
    assert played[:, 0].sum() == pytest.approx(recorded[:, 0].sum(), rel=2e-3)
