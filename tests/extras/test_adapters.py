import gymnasium
import minari
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import policies
from lsoc_env.adapters.minari import export_dataset
from lsoc_env.adapters.pettingzoo import FeederParallelEnv
from lsoc_env.adapters.sb3 import SB3VecEnv
from lsoc_env.wrappers import ContinuousActions, FlatObservation

SMALL = "lsoc_env:lsoc/Small-v0"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("task", ["Exp1", "Small", "Heatwave", "Contracts", "Event"])
def test_sb3s_checker_has_no_complaint(task):
    check_env(gymnasium.make(f"lsoc/{task}-v0"))
    check_env(FlatObservation(ContinuousActions(gymnasium.make(f"lsoc/{task}-v0"))))


@pytest.mark.parametrize("method", [None, "spawn", "forkserver"])
def test_our_vec_env_equals_sb3s_own(method):
    env = gymnasium.make(SMALL)
    makers = [lambda: env] * 2 if method else [lambda: gymnasium.make(SMALL)] * 2
    theirs, ours = (
        SubprocVecEnv(makers, method) if method else DummyVecEnv(makers),
        SB3VecEnv(SMALL, 2),
    )
    ours.seed(4), theirs.seed(4)
    assert data_equivalence(ours.reset(), dict(theirs.reset()))
    for actions in np.random.default_rng(0).integers(3, size=(32, 2, 8)):
        (seen, rewards, done, infos), expected = ours.step(actions), theirs.step(actions)
        assert data_equivalence(seen, dict(expected[0])) and rewards == pytest.approx(expected[1])
        assert (done == expected[2]).all() and infos[1].keys() == expected[3][1].keys()
        assert data_equivalence(
            *(i[1].get("terminal_observation", 0) for i in (infos, expected[3]))
        )
        assert np.array_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))
    theirs.close()


@pytest.mark.parametrize("env_id", [SMALL, "lsoc/EventSmall-v0"])
def test_stock_maskable_ppo_is_never_rejected_on_our_vec_env(env_id):
    rejected = []

    def watch(variables, _):
        rejected.extend(info["rejected"].any() for info in variables["infos"])
        return True

    MaskablePPO("MultiInputPolicy", SB3VecEnv(env_id, 4), n_steps=16, n_epochs=1).learn(64, watch)
    assert rejected == [False] * 64


@pytest.mark.parametrize("task", ["Small", "Heatwave", "EventSmall"])
def test_the_feeder_agents_play_the_same_game(task):
    agents, env = FeederParallelEnv(f"lsoc/{task}-v0"), gymnasium.make(f"lsoc/{task}-v0")
    parallel_api_test(agents, 60)
    assert agents.possible_agents == env.unwrapped.problem.grid.feeders.name.tolist()
    agents.reset(seed=1), env.reset(seed=1)
    while agents.agents:
        action = env.action_space.sample()
        seen, rewards, *_ = agents.step({name: action[own] for name, own in agents.loads.items()})
        assert set(rewards.values()) == {env.step(action)[1]}
        assert all(seen[name] in agents.observation_space(name) for name in seen)


@pytest.mark.parametrize(("env_id", "name"), [(SMALL, "rh"), ("lsoc/EventSmall-v0", "rule")])
def test_a_minari_dataset_replays_to_the_same_rewards(env_id, name, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gymnasium.make(env_id, grid_seed=2)
    export_dataset(env, policies.make(name, env.unwrapped.problem), "lsoc/small/rh-v0", [0, 7, 9])
    dataset = minari.load_dataset("lsoc/small/rh-v0")
    recovered = dataset.recover_environment()
    assert dataset.total_steps == 3 * env.unwrapped.problem.hours
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(3)), strict=True):
        recovered.reset(seed=int(about["seed"]))
        assert [recovered.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
        assert episode.actions.any()
