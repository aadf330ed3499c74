"""What RL libraries and their users expect of an env."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.wrappers import vector

import experiments
from lsoc_env import COST_BUDGETS, GridGraph, InputError, load_grid
from lsoc_env.grid.folder import write_folder
from lsoc_env.wrappers import ContinuousActions, FlatObservation, GraphObservation, ScaleReward
from tests.cases import plain_dc_flows

SMALL, EVENT = "lsoc/Small-v0", "lsoc/EventSmall-v0"


def outages(env, **arguments):
    seen = [env.reset(**arguments)[0]]
    seen += [env.step(env.action_space.sample())[0] for _ in range(env.unwrapped.problem.hours - 1)]
    return seen[0]["day"], np.array([own["feeders_out"] for own in seen])


@pytest.mark.extras
def test_reset_chooses_the_day_and_fixes_the_failures():
    from lsoc_env.adapters.pettingzoo import FeederParallelEnv
    from lsoc_env.adapters.sb3 import SB3VecEnv

    env = gymnasium.make("lsoc/Heatwave-v0", grid="small")
    expected = np.arange(24)[:, None] >= [99, 0, 99, 7, 99, 99]
    for seed in range(4):
        drawn = env.reset(seed=seed)[0]["day"]
        day, out = outages(env, seed=seed, options={"failures": {"F2": 0, "F4": 7}})
        assert day == drawn and (out == expected).all()
        assert outages(env, seed=seed, options={"day": 3})[0] == 3
    envs = gymnasium.make_vec("lsoc/Heatwave-v0", 2, grid="small")
    day, out = outages(envs, options={"day": [9, 0], "failures": {"F2": 0, "F4": 7}})
    assert day.ravel().tolist() == [9, 0] and (out == expected[:, None]).all()
    agents = FeederParallelEnv("lsoc/Heatwave-v0", grid="small")
    assert agents.reset(options={"day": 5})[0]["F1"]["day"] == 5
    (sb3 := SB3VecEnv("lsoc/Heatwave-v0", 2, grid="small")).set_options({"day": 4})
    assert (sb3.reset()["day"] == 4).all()

    out = outages(gymnasium.make(EVENT), seed=0, options={"failures": {"F3": 2}})[1]
    assert out.any(0).tolist() == [False] * 2 + [True] + [False] * 5 and out[2, 2] > out[-1, 2]

    with pytest.warns(UserWarning, match="did you mean 'day'"):
        assert data_equivalence(env.reset(seed=1, options={"days": 3}), env.reset(seed=1))
    for options in [
        {"day": 10},
        {"day": -1},
        {"day": 1.5},
        {"failures": {"F9": 1}},
        {"failures": {"F1": 24}},
        {"failures": ["F1"]},
    ]:
        with pytest.raises(InputError, match=r"day|fail|feeder"):
            env.reset(options=options)


def test_the_physical_observation_has_loadings_and_plans_and_the_same_world():
    settings = {"failures": {"planned": {"F2": 5}}, "demand": {"error": 0.05}}
    plain, env = (
        gymnasium.make(SMALL, observe=how, **settings) for how in ("features", "physical")
    )
    check_env(env.unwrapped)
    problem, before = env.unwrapped.problem, env.reset(seed=0)[0]
    assert set(before) ^ set(plain.reset(seed=0)[0]) == {
        *("loading", "planned_outages"),
        *("demand", "demand_error", "relief", "relief_deep", "relief_ahead"),
    }
    transformers = problem.grid.of_kind(1)
    for hour in range(15):
        assert before["planned_outages"].tolist() == [0, max(5 - hour, 0), 0, 0, 0, 0]
        seen, reward, _, _, info = env.step(action := env.action_space.sample())
        assert reward == pytest.approx(plain.step(action)[1])
        kva = problem.demand.actual_kva(0, hour, before["error_factors"])
        kva[problem.contracts.load] *= 1 - info["levels"]
        flows = plain_dc_flows(problem.grid, before["feeders_out"] > 0, 0.975 * kva)[0]
        expected = np.abs(flows / problem.grid.branches.rating_kva)[transformers]
        assert seen["loading"] == pytest.approx(expected, abs=1e-6)
        before = seen
    board = experiments.evaluate(["rh"], SMALL, 2, observe="physical")
    assert board["mean"].tolist() == pytest.approx(
        experiments.evaluate(["rh"], SMALL, 2)["mean"].tolist()
    )


@pytest.mark.parametrize("env_id", [SMALL, EVENT, "lsoc/Contracts-v0"])
def test_the_graph_puts_each_value_in_its_place(env_id):
    env = gymnasium.make(env_id, grid="small", observe="physical")
    problem, graph = env.unwrapped.problem, GridGraph(env.unwrapped.problem)
    grid, n_branches = problem.grid, len(problem.grid.branches.x)
    env.reset(seed=0), env.action_space.seed(0)
    seen = [env.step(env.action_space.sample())[0] for _ in range(3)][-1]
    found = graph(seen)
    assert found in graph.space() and found["u"][0, graph.global_features.index("hour")] == 3
    nodes = dict(zip(graph.node_features, found["x"].T, strict=True))
    edges = dict(zip(graph.edge_features, found["edge_attr"].T, strict=True))
    assert (found["edge_index"][:, n_branches:] == [grid.branches.end, grid.branches.start]).all()
    assert (nodes["locked"][graph.action_node[: len(problem.contracts)]] == seen["locked"]).all()
    assert (edges["loading"][edges["is_transformer"] > 0] == np.tile(seen["loading"], 2)).all()
    dead = np.isin(grid.feeders.of_branch, np.flatnonzero(seen["feeders_out"]))
    assert (edges["feeders_out"] == np.tile(dead, 2)).all()
    if problem.generators:
        at = graph.site_node[int(seen["generator_site"][0])]
        assert np.flatnonzero(nodes["generators_size"]).tolist() == [at]
    other = GridGraph(
        gymnasium.make(env_id, grid="event-town", observe="physical").unwrapped.problem
    )
    assert other.edge_features == graph.edge_features


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("observation", [FlatObservation, GraphObservation])
def test_our_wrappers_take_the_vector_env(observation, mode):
    def wrapped(env):
        return observation(ContinuousActions(ScaleReward(env)))

    ours = wrapped(gymnasium.make_vec(SMALL, 2, autoreset_mode=mode))
    theirs = gymnasium.vector.SyncVectorEnv(
        [lambda: wrapped(gymnasium.make(SMALL))] * 2, autoreset_mode=mode
    )
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0))
    for _ in range(17):
        actions = ours.action_space.sample()
        one, other = ours.step(actions), theirs.step(actions)
        finals = (list(step[4].pop("final_obs", ())) for step in (one, other))
        assert data_equivalence(*finals) and data_equivalence(one, other)


def test_gymnasiums_vector_wrappers_and_call():
    plain, envs = gymnasium.make_vec(SMALL, 2), gymnasium.make_vec(SMALL, 2)
    problem, ours = envs.problem, FlatObservation(ContinuousActions(ScaleReward(plain)))
    theirs = vector.VectorizeTransformReward(envs, ScaleReward, problem=problem)
    theirs = vector.VectorizeTransformAction(theirs, ContinuousActions, problem=problem)
    theirs = vector.VectorizeTransformObservation(theirs, FlatObservation)
    stock = vector.FlattenObservation(gymnasium.make_vec(SMALL, 2))
    stock = vector.RecordEpisodeStatistics(
        vector.ClipReward(vector.NormalizeObservation(stock), 0, 1)
    )
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0)) and stock.reset()
    for _ in range(17):
        actions = ours.action_space.sample()
        assert data_equivalence(ours.step(actions), theirs.step(actions))
        assert stock.step(stock.action_space.sample())[1].max() <= 1
    with pytest.raises(InputError, match="problem="):
        vector.VectorizeTransformReward(envs, ScaleReward)
    assert len(envs) == 2 and envs.autoreset_mode == gymnasium.vector.AutoresetMode.NEXT_STEP
    assert (np.array(envs.call("action_masks")) == envs.action_masks()).all()
    assert envs.get_attr("problem") == (problem,) * 2
    with pytest.raises(InputError, match="sync"):
        envs.call("reset")


@pytest.mark.extras
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("limit", [4, 15])
def test_max_episode_steps_truncates_everywhere(limit, mode):
    from lsoc_env.adapters.pettingzoo import FeederParallelEnv
    from lsoc_env.adapters.sb3 import SB3VecEnv

    ours = gymnasium.make_vec(SMALL, 2, max_episode_steps=limit, autoreset_mode=mode)
    theirs = gymnasium.vector.SyncVectorEnv(
        [lambda: gymnasium.make(SMALL, max_episode_steps=limit)] * 2, autoreset_mode=mode
    )
    ours.reset(seed=0), theirs.reset(seed=0)
    for _ in range(20):
        actions = ours.action_space.sample()
        assert data_equivalence(ours.step(actions)[:4], theirs.step(actions)[:4])

    agents, steps = FeederParallelEnv(SMALL, max_episode_steps=limit), []
    agents.reset(seed=0)
    while agents.agents:
        steps.append(
            agents.step({name: agents.action_space(name).sample() for name in agents.agents})
        )
    assert len(steps) == limit and all(steps[-1][3].values())
    (sb3 := SB3VecEnv(SMALL, 1, max_episode_steps=limit)).reset()
    *_, done, infos = [sb3.step(np.zeros((1, 8), int)) for _ in range(limit)][-1]
    assert done[0] and infos[0]["TimeLimit.truncated"] == (limit < 15)


@pytest.mark.extras
def test_the_rule_meets_events_budget_and_doing_nothing_does_not():
    board = experiments.evaluate(["rule", "none"], "lsoc/Event-v0", 48, split="validation")
    overload = dict(zip(board["policy"], board["overload"], strict=True))
    assert overload["rule"] < COST_BUDGETS["lsoc/Event-v0"] < overload["none"]


def test_a_spec_is_json_whatever_types_the_settings_had(tmp_path):

    write_folder(load_grid("small"), tmp_path / "grid")
    env = gymnasium.make("lsoc/Small-v0", grid=tmp_path / "grid", grid_seed=np.int64(1))
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.problem.key == env.unwrapped.problem.key
