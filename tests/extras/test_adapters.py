import re
import shutil
from datetime import datetime
from pathlib import Path

import gymnasium
import minari
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import policies
from lsoc_env import InputError
from lsoc_env.adapters.minari import export_dataset
from lsoc_env.adapters.pettingzoo import FeederParallelEnv
from lsoc_env.adapters.sb3 import SB3VecEnv
from lsoc_env.model.contracts import Contract
from lsoc_env.wrappers import ContinuousActions, FlatObservation, ScaleObservation
from tests.cases import ROOT

SMALL, TOWN = "lsoc_env:lsoc/Small-v0", "lsoc/EventSmall-v1"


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
        assert data_equivalence(ours.reset_infos, list(theirs.reset_infos))
    theirs.close()


def test_our_vec_env_answers_for_each_env_as_sb3s_own():
    ours = SB3VecEnv(SMALL, 3, render_mode="ansi")
    theirs = DummyVecEnv([lambda: gymnasium.make(SMALL, render_mode="ansi")] * 3)
    for envs in (ours, theirs):
        envs.seed(4), envs.reset(), envs.step(np.eye(3, 8, dtype=int))
        envs.set_attr("label", "mine", indices=1)
        assert envs.get_attr("label", 1) == ["mine"] and not envs.has_attr("label")
    names = "action_space observation_space np_random_seed metadata render_mode state"
    for name in names.split():
        assert data_equivalence(ours.get_attr(name, [2, 0]), theirs.get_attr(name, [2, 0])), name
    for call in (["action_masks"], ["render"], ["close"], ["what_if", np.ones((2, 8), int)]):
        assert data_equivalence(*(envs.env_method(*call, indices=1) for envs in (ours, theirs)))
    assert np.array_equal(*(envs.get_attr("action_masks")[1]() for envs in (ours, theirs)))
    assert ours.metadata == theirs.metadata and ours.get_images() == [None] * 3
    with pytest.raises(InputError, match="DummyVecEnv"):
        ours.env_method("reset", indices=[0])
    with pytest.raises(InputError, match="grid_seed"):
        ours.set_attr("grid_seed", 1)
    assert data_equivalence(ours.get_attr("state"), theirs.get_attr("state"))


def test_the_manuals_recipe_reports_the_envs_own_returns():
    blocks = re.findall("```python\n(.*?)```", (ROOT / "docs/your-agent.md").read_text(), re.S)
    exec(next(b for b in blocks if "SB3VecEnv" in b).replace("60_000", "1"), names := {})
    model, envs, own = names["model"], names["envs"], []
    assert len(model.ep_info_buffer) == envs.num_envs

    def record(step, _):
        own.append(envs.get_original_reward()[step["i"]])

    mean, _ = evaluate_policy(model, envs, envs.num_envs, callback=record)
    assert mean == pytest.approx(np.sum(own) / envs.num_envs, rel=1e-4)


def test_our_vec_env_takes_an_id_that_a_user_registered(monkeypatch):
    def register(name, entry_point="lsoc_env.env:LoadCurtailmentEnv", **more):
        spec = EnvSpec(name, entry_point, kwargs={"task": "Small", "grid_seed": 3}, **more)
        monkeypatch.setitem(gymnasium.registry, name, spec)
        return name

    mine = register("Mine-v0", max_episode_steps=4)
    ours, theirs = SB3VecEnv(f"lsoc_env:{mine}", 2), DummyVecEnv([lambda: gymnasium.make(mine)] * 2)
    for envs in (ours, theirs):
        envs.seed(0), envs.reset()
    for actions in np.random.default_rng(0).integers(3, size=(6, 2, 8)):
        (_, rewards, done, infos), expected = ours.step(actions), theirs.step(actions)
        assert rewards == pytest.approx(expected[1]) and (done == expected[2]).all()
        assert infos[0]["TimeLimit.truncated"] == expected[3][0]["TimeLimit.truncated"]
    wrapped = register(
        "Flat-v0", additional_wrappers=(gymnasium.wrappers.FlattenObservation.wrapper_spec(),)
    )
    for other in (wrapped, register("Own-v0", lambda **_: gymnasium.make(SMALL))):
        with pytest.raises(InputError, match="make_vec_env"):
            SB3VecEnv(other, 2)


@pytest.mark.parametrize("env_id", [SMALL, "lsoc/EventSmall-v0", TOWN])
def test_stock_maskable_ppo_is_never_rejected_on_our_vec_env(env_id):
    rejected = []

    def watch(variables, _):
        rejected.extend(info["rejected"].any() for info in variables["infos"])
        return True

    MaskablePPO("MultiInputPolicy", SB3VecEnv(env_id, 4), n_steps=16, n_epochs=1).learn(64, watch)
    assert rejected == [False] * 64


@pytest.mark.parametrize("task", ["Small-v0", "Heatwave-v0", "EventSmall-v0", "EventSmall-v1"])
def test_the_feeder_agents_play_the_same_game(task):
    agents, env = FeederParallelEnv(f"lsoc/{task}"), gymnasium.make(f"lsoc/{task}")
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


@pytest.mark.parametrize(
    "settings",
    [
        {"grid": Path("small"), "failures": {"out": np.array(["F1"]), "sure_failure_hour": None}},
        {"grid_seed": np.int64(2), "hours": np.uint8(4), "demand": {"scale": np.float32(1.1)}},
        {"demand": {"start": datetime(2010, 7, 6, 10)}, "contract": Contract(levels=(0, 0.3))},
    ],
)
def test_minari_recovers_an_env_whatever_the_types_of_its_settings(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/stored_v1/grid", tmp_path / "small").parent)
    env = gymnasium.make(SMALL, **settings)
    export_dataset(env, policies.make("base", env.unwrapped.problem), "lsoc/types-v0", [0])
    monkeypatch.chdir(ROOT)
    recovered = minari.load_dataset("lsoc/types-v0").recover_environment()
    assert recovered.unwrapped.problem.key == env.unwrapped.problem.key


def test_a_ready_problem_is_stored_with_a_warning(town):
    env, policy, rewards, *_ = town
    env = gymnasium.make(TOWN, problem=env.unwrapped.problem)
    with pytest.warns(UserWarning, match="not be able to recover"):
        dataset = export_dataset(env, policy, "lsoc/ready-v0", [3])
    assert dataset[0].rewards.tolist() == rewards.tolist()


@pytest.fixture
def town(tmp_path, monkeypatch):
    """An env, `heat-rule`, and the steps of its episode 3 in the bare env."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    env = gymnasium.make(TOWN, hours=20)
    policy, seen, steps = (
        policies.make("heat-rule", env.unwrapped.problem),
        env.reset(seed=3)[0],
        [],
    )
    for _ in range(20):
        mask = env.unwrapped.action_masks()
        seen, reward, _, _, info = env.step(policy.act(seen))
        steps.append((reward, info["cost"], mask))
    return env, policy, *map(np.array, zip(*steps, strict=True))


@pytest.mark.parametrize(
    "wrap",
    [
        ContinuousActions,
        FlatObservation,
        lambda env: FlatObservation(ScaleObservation(ContinuousActions(env, encoding="dispatch"))),
    ],
)
def test_a_dataset_through_wrappers_has_the_policys_own_episode(wrap, town):
    env, policy, rewards, costs, masks = town
    export_dataset(wrap(env), policy, "lsoc/town-v0", [3])
    dataset = minari.load_dataset("lsoc/town-v0")
    episode, recovered = dataset[0], dataset.recover_environment()
    assert episode.rewards.tolist() == rewards.tolist() and costs.any()
    assert episode.infos["cost"].tolist() == [0, *costs]
    assert np.array_equal(episode.infos["action_mask"][:-1], masks)
    recovered.reset(seed=3)
    assert all(action in recovered.action_space for action in episode.actions)
    assert [recovered.step(action)[1] for action in episode.actions] == rewards.tolist()


def test_a_policy_may_take_the_wrappers_view_and_a_doubt_is_refused(town):
    env, policy, rewards, *_ = town

    class Continuous:
        def reset(self):
            pass

        def act(self, flat):
            return np.full(30, np.tanh(flat[:3].sum()), np.float32)

    flat = FlatObservation(ContinuousActions(env))
    episode = export_dataset(flat, Continuous(), "lsoc/own-v0", [3])[0]
    assert np.array_equal(episode.actions, [Continuous().act(o) for o in episode.observations[:-1]])
    with pytest.raises(InputError, match="sees_wrappers"):
        export_dataset(ScaleObservation(env), policy, "lsoc/scaled-v0", [3])
    scaled = export_dataset(
        ScaleObservation(env), policy, "lsoc/scaled-v0", [3], sees_wrappers=False
    )
    assert scaled[0].rewards.tolist() == rewards.tolist()
    shifted = gymnasium.wrappers.RescaleAction(flat, np.float32(0), np.float32(1))
    with pytest.raises(InputError, match="RescaleAction"):
        export_dataset(shifted, policy, "lsoc/shifted-v0", [3])


def test_d3rlpy_learns_from_a_flat_dataset(town):
    import d3rlpy

    env, policy, rewards, *_ = town
    flat = FlatObservation(ScaleObservation(ContinuousActions(env, encoding="dispatch")))
    export_dataset(flat, policy, "lsoc/town-v0", [3])
    buffer, _ = d3rlpy.datasets.get_minari("lsoc/town-v0")
    assert buffer.episodes[0].compute_return() == pytest.approx(rewards.sum())
    assert buffer.dataset_info.action_space == d3rlpy.ActionSpace.CONTINUOUS
    cloning = d3rlpy.algos.BCConfig(batch_size=8).create()
    cloning.build_with_dataset(buffer)
    batch = buffer.sample_transition_batch(8)
    assert cloning.update(batch)["loss"] > [cloning.update(batch) for _ in range(5)][-1]["loss"]


def test_minaris_own_collector_records_the_infos(town):
    env, policy, _, costs, _ = town
    collector = minari.DataCollector(env, record_infos=True)
    seen = collector.reset(seed=3)[0]
    for _ in range(20):
        seen = collector.step(policy.act(seen))[0]
    with pytest.warns(UserWarning, match="None"):
        assert collector.create_dataset("lsoc/own-v0")[0].infos["cost"].tolist() == [0, *costs]
