from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import TQC, TRPO, CrossQ, MaskablePPO
from stable_baselines3 import A2C, PPO, SAC, TD3

import policies
from experiments.scoring import scenarios
from lsoc_env import InputError, make_problem
from lsoc_env.task.build import Task
from lsoc_env.wrappers import ContinuousActions, FlatObservation
from policies.learned.checkpoints import Run, Trainer
from policies.options import Training
from policies.rollout import play

SMALL = ["--env", "lsoc/Small-v0", "--envs", 16]


def mean_f(name, problem):
    policy = policies.make(name, problem)
    steps = [
        step for draws in scenarios.sampled(problem, 20, 0) for step in play(problem, policy, draws)
    ]
    assert not any(step.outcome.rejected.any() for step in steps)
    return sum(step.outcome.reward[0] for step in steps) / 20


def test_training_from_scratch_beats_both_fixed_policies(lsoc, tmp_path):
    lsoc("train", "--env", "lsoc/Small-v0", "--steps", 45_000, "--envs", 64, "--out", "run")
    problem = make_problem("Small")
    assert mean_f("run/model.zip", problem) > max(mean_f("none", problem), mean_f("base", problem))
    assert any((tmp_path / "run" / "tensorboard").iterdir())
    assert np.isfinite(mean_f("run/model.zip", make_problem("Contracts", grid="small")))
    lsoc("run", "exp1", "--grid", "small", "--policies", "run/model.zip", "--quick", "--jobs", 1)


@pytest.mark.parametrize("algorithm", ["maskable-ppo", "ppo"])
def test_a_resumed_run_ends_as_an_unbroken_one(algorithm, lsoc):
    common = ["train", *SMALL, "--algorithm", algorithm]
    lsoc(*common, "--steps", 3840, "--out", "whole")
    lsoc(*common, "--steps", 1920, "--out", "broken")
    assert "--resume" in lsoc(*common, "--out", "broken", code=2)
    assert "was trained" in lsoc(*common, "--out", "broken", "--resume", "--seed", 1, code=2)
    lsoc(*common, "--steps", 3840, "--out", "broken", "--resume")
    with np.load("whole/checkpoint.zip") as whole, np.load("broken/checkpoint.zip") as broken:
        assert all(np.array_equal(whole[name], broken[name]) for name in whole)


@pytest.mark.parametrize(("keeps_latest", "kept"), [(False, 20), (True, 50)])
def test_a_run_keeps_its_best_model_through_a_break(keeps_latest, kept, tmp_path):
    """The town has little load, so any curtailment loses. Only the model of step 20 has none."""
    problem, network = make_problem("Small", demand={"scale": 0.1}), torch.nn.Linear(1, 1)

    def learn(steps):
        network.bias.data[:] = steps + 10
        return steps + 10

    def player(city):
        return policies.make("none" if network.bias.item() == 20 else "base", city)

    def legs(steps, resume):
        network.bias.data[:] = 0
        optimizer = torch.optim.Adam(network.parameters())
        trainer = Trainer(network, optimizer, learn, player, 2, 20, keeps_latest=keeps_latest)
        run = Run([problem], [problem], Training(steps=steps), tmp_path, resume, player)
        return list(run.legs(trainer))

    reached = legs(20, resume=False) + legs(45, resume=True)
    assert [progress.steps for progress in reached] == [20, 20, 40, 50]
    assert reached[0] == reached[1] and reached[0].best_f == reached[3].best_f
    assert reached[3].validation_f < reached[3].best_f
    with np.load(tmp_path / "model.zip") as model:
        assert model["network.bias"] == kept


def test_cloning_copies_the_teacher(lsoc):
    lsoc("train", *SMALL, "--clone", "base", "--clone-episodes", 2, "--steps", 1, "--out", "run")
    problem = make_problem("Small")
    assert mean_f("run/model.zip", problem) == pytest.approx(mean_f("base", problem), rel=0.01)


@pytest.mark.parametrize("kind", [PPO, A2C, MaskablePPO, SAC, TD3, TQC, TRPO, CrossQ])
def test_sb3s_own_files_act_as_the_model_did(kind, tmp_path):
    plain, env = (gymnasium.make("lsoc/Small-v0") for _ in range(2))
    if kind in (SAC, TD3, TQC, CrossQ):
        env = FlatObservation(ContinuousActions(env))
        model = kind("MlpPolicy", env, buffer_size=10, seed=0)
    else:
        model = kind("MultiInputPolicy", env, seed=0)
    model.save(tmp_path / "model.zip")
    policy = policies.make(tmp_path / "model.zip", plain.unwrapped.problem)
    theirs, ours = env.reset(seed=0)[0], plain.reset(seed=0)[0]
    for _ in range(8):
        masks = {"action_masks": env.unwrapped.action_masks()} if kind is MaskablePPO else {}
        theirs, expected, *_ = env.step(model.predict(theirs, deterministic=True, **masks)[0])
        ours, reward, *_ = plain.step(policy.act(ours))
        assert reward == expected


def test_a_damaged_model_is_named(tmp_path):
    (tmp_path / "model.zip").write_bytes(b"not a zip")
    with pytest.raises(InputError, match=r"model\.zip: is damaged"):
        policies.make(tmp_path / "model.zip", make_problem("Small"))


@pytest.mark.parametrize("env", ["Small", "Contracts"])
def test_training_goes_through_several_cities_and_resumes(env, lsoc):
    common = ["train", "--env", env, "--grid", "small", "--envs", 8, "--cities", 3]
    common += ["--clone", "base", "--clone-episodes", 3]
    lsoc(*common, "--steps", 1920, "--out", "whole")
    lsoc(*common, "--steps", 960, "--out", "broken")
    assert "another task" in lsoc(*common, "--cities", 2, "--out", "broken", "--resume", code=2)
    lsoc(*common, "--steps", 1920, "--out", "broken", "--resume")
    with np.load("whole/checkpoint.zip") as whole, np.load("broken/checkpoint.zip") as broken:
        assert all(np.array_equal(whole[name], broken[name]) for name in whole)


def test_the_graph_network_learns_on_towns_and_runs_on_any_grid(lsoc):
    lsoc("train", "--env", "EventSmall-v1", "--cities", 3, "--steps", 40_000, "--out", "run")
    unseen = make_problem("EventSmall-v1", grid_seed=1001)
    idle, rule = (mean_f(name, unseen) for name in ("none", "rule"))
    assert mean_f("run/model.zip", unseen) > idle + 0.5 * (rule - idle) > idle
    others = [{"mixed_contracts": True, "generators": False}, {"generators": {"count": 12}}]
    for settings in others:
        assert mean_f("run/model.zip", make_problem("EventSmall", hours=6, **settings)) < 0
    assert mean_f("run/model.zip", make_problem("Small", observe="physical")) > 0
    with pytest.raises(InputError, match='observe = "physical"'):
        policies.make("run/model.zip", make_problem("Small"))


def test_the_graph_network_clones_and_resumes(lsoc):
    Path("short.toml").write_text(
        '[task]\ngrid = "small"\nhours = 8\nheat = true\nbudget = true\ngenerators = true'
    )
    common = ["train", "--env", "short.toml", "--envs", 2, "--cities", 2, "--clone", "base"]
    common += ["--clone-episodes", 16, "--learning-rate", 1e-5]
    lsoc(*common, "--steps", 64, "--out", "whole")
    lsoc(*common, "--steps", 32, "--out", "broken")
    lsoc(*common, "--steps", 64, "--out", "broken", "--resume")
    with np.load("whole/checkpoint.zip") as whole, np.load("broken/checkpoint.zip") as broken:
        assert all(np.array_equal(whole[k], broken[k]) for k in whole if k != "about")
    problem = make_problem("Small", hours=8, heat=True, budget=True, generators=True)
    assert mean_f("whole/model.zip", problem) == pytest.approx(mean_f("base", problem), rel=0.01)


def test_training_in_hindsight_learns_on_towns_and_resumes(lsoc):
    common = ["train", "--env", "EventSmall-v1", "--algorithm", "hindsight", "--cities", 2]
    common += ["--envs", 4, "--clone", "none"]
    lsoc(*common, "--steps", 6000, "--out", "whole")
    lsoc(*common, "--steps", 4000, "--out", "broken")
    lsoc(*common, "--steps", 6000, "--out", "broken", "--resume")
    with np.load("whole/model.zip") as whole, np.load("broken/model.zip") as broken:
        assert all(np.array_equal(whole[k], broken[k]) for k in whole if k != "about")
    unseen = make_problem("EventSmall-v1", grid_seed=1001)
    idle, rule = (mean_f(name, unseen) for name in ("none", "rule"))
    assert mean_f("whole/model.zip", unseen) > idle + 0.5 * (rule - idle) > idle
    assert "act_batch" in lsoc(*common, "--clone", "rule", "--out", "other", code=2)
    assert "trains on tasks with" in lsoc(*common, "--env", "Small", "--out", "other", code=2)


def test_a_run_resumes_where_another_processor_rounds_its_task_otherwise(lsoc, monkeypatch):
    build = Task.build

    def rounded(task):
        problem = build(task)
        return replace(problem, loss_factor=problem.loss_factor * (1 + 1e-13))

    lsoc("train", *SMALL, "--steps", 1, "--out", "run")
    monkeypatch.setattr(Task, "build", rounded)
    assert "another" not in lsoc("train", *SMALL, "--steps", 1, "--out", "run", "--resume")
