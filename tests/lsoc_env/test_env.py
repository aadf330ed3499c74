import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from lsoc_env import SEEDS, InputError, make_problem
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.model.observed import observed_state
from lsoc_env.task.presets import ENV_IDS
from lsoc_env.wrappers import ContinuousActions, FlatObservation, ScaleReward
from tests.cases import keeps_dwell, plain_reward, series, tiny_problem

IDS = list(ENV_IDS.values())


def finish(env, seed=0):
    rng, results = np.random.default_rng(seed), []
    while not (results and results[-1][2]):
        results.append(env.step(rng.integers(env.action_space.nvec)))
    return results


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_has_no_complaint(env_id):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*is out of date")  # of -v0, where there is a -v1
        check_env(gymnasium.make(f"lsoc_env:{env_id}").unwrapped)


def test_an_hour_worked_out_on_paper(tmp_path):
    tables = {
        "buses": "name,kv\ns,10\na,10\nb,10\nlv,0.4",
        "sources": "bus\ns",
        "lines": "name,from_bus,to_bus,rating_kva,r_ohm,x_ohm\nc1,s,a,2000,0,1\nc2,s,b,1200,0,1",
        "transformers": "name,from_bus,to_bus,rating_kva,r_pct,x_pct\n"
        "t1,a,lv,1000,0,5\nt2,b,lv,1000,0,5",
        "loads": "name,bus,kw\nshop,lv,1260",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    env = LoadCurtailmentEnv(
        grid=tmp_path,
        hours=3,
        forecast=series([1260] * 3, ["shop"]),
        demand={"scale": 1},
        failures={"out": [], "planned": {"F1": 1}, "sure_failure_hour": None, "mean_days": 1e9},
    )
    env.reset(seed=0)
    rewards = [env.step([1])[1] for _ in range(3)]
    # Alone, t2 carries 1.26 ratings, 1.2 of its second tier, and c2 1.05 ratings.
    assert rewards == pytest.approx([126, 126 - 140 * 0.26 - 420 * 0.2 - 140 * 0.05, 63])


@pytest.mark.parametrize("task", ["Exp1", "Small", "Heatwave"])
def test_rewards_equal_the_equations_on_a_plain_solve(task):
    env = LoadCurtailmentEnv(task)
    problem, rng = env.problem, np.random.default_rng(0)
    seen, _ = env.reset(seed=1)
    for hour in range(problem.hours):
        kva = problem.demand.forecast_kva[int(seen["day"][0]), hour].copy()
        if "error_factors" in seen:
            kva *= 1 + seen["error_factors"] @ problem.demand.loadings
        out = seen["feeders_out"] > 0
        seen, reward, _, _, info = env.step(rng.integers(env.action_space.nvec))
        kva[problem.contracts.load] *= 1 - info["levels"]
        revenue, penalty, overload = plain_reward(problem, out, kva)
        assert (reward, info["revenue"], info["penalty"], info["cost"]) == pytest.approx(
            (revenue - penalty, revenue, penalty, overload), rel=1e-7
        )


@pytest.mark.parametrize("seed", range(12))
def test_no_action_sequence_breaks_notice_or_dwell(seed):
    env = LoadCurtailmentEnv(problem=tiny_problem(seed, hours=30, loads=5))
    contracts, rng = env.problem.contracts, np.random.default_rng(seed)
    env.reset(seed=seed)
    first, accepted, in_force = (
        np.cumsum(contracts.n_levels) - contracts.n_levels,
        [np.zeros(5)],
        [],
    )
    for _ in range(30):
        action, mask = rng.integers(contracts.n_levels), env.action_masks()
        info = env.step(action)[4]
        assert (info["rejected"] == ~mask[first + action]).all()
        accepted.append(np.where(info["rejected"], accepted[-1], action))
        in_force.append(contracts.nearest(info["levels"]))
        for load in np.flatnonzero(info["rejected"]):  # only what would break the rule is rejected
            wanted = [int(row[load]) for row in accepted[:-1]] + [action[load]]
            assert not keeps_dwell(wanted, contracts.dwell_hours[load])
    for load, levels in enumerate(np.array(in_force).T.tolist()):
        notified = [0] * contracts.notice_hours[load] + [row[load] for row in accepted[1:]]
        assert levels == notified[:30]
        assert keeps_dwell(levels, contracts.dwell_hours[load])


@pytest.mark.parametrize("task", ["Heatwave", "Contracts"])
@pytest.mark.parametrize("all_out", [False, True])
def test_the_observation_is_the_whole_state_and_in_bounds(task, all_out):
    failures = {"out": [f"F{n + 1}" for n in range(24)]} if all_out else {}
    env = LoadCurtailmentEnv(task, failures=failures)
    env.reset(seed=3)
    for _ in range(env.problem.hours):
        seen, reward, *_ = env.step(env.action_space.sample())
        assert seen in env.observation_space
        assert data_equivalence(
            tuple(observed_state(env.problem, seen)), tuple(env.state), exact=True
        )
        assert abs(reward) < 1e-6 if all_out else reward != 0


def test_relief_points_at_the_loads_worth_curtailing():
    env = LoadCurtailmentEnv(failures={"out": ["A", "C"], "sure_failure_hour": None})
    seen, _ = env.reset(seed=0)
    idle = env.what_if([np.zeros(100, int)] * 3)[-1][1]
    gain = np.array([env.what_if([row] * 3)[-1][1] - idle for row in np.eye(100, dtype=int)])
    assert 3 < (gain > 0).sum() < 60
    assert ((gain > 0) == (seen["relief"] > 1)).mean() > 0.9


def test_failures_do_not_depend_on_actions_unless_there_is_stress():
    def feeders_out(task, level):
        envs = gymnasium.make_vec(f"lsoc/{task}-v0", 200)
        envs.reset(seed=0)
        return [envs.step(np.full((200, 100), level))[0] for _ in range(envs.problem.hours)][-1][
            "feeders_out"
        ]

    assert (feeders_out("Exp1", 0) == feeders_out("Exp1", 2)).all()
    assert feeders_out("Heatwave", 0).sum() > 1.05 * feeders_out("Heatwave", 2).sum()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("env_id", IDS)
def test_the_vector_env_equals_single_envs(env_id, mode):
    count = 20 if env_id == "lsoc/Small-v0" else 3
    native = gymnasium.make_vec(env_id, count, autoreset_mode=mode)
    singles = [lambda: LoadCurtailmentEnv(problem=native.problem)] * count
    looped = gymnasium.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    assert data_equivalence(native.reset(seed=5), looped.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(2 * native.problem.hours + 3):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), looped.step(actions)
        for one, other in zip(
            ours[4].pop("final_obs", ()), theirs[4].pop("final_obs", ()), strict=True
        ):
            assert data_equivalence(one, other)
        assert data_equivalence(ours, theirs)
        assert (native.action_masks() == np.array(looped.call("action_masks"))).all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("task", ["Heatwave", "Event"])
def test_copies_and_snapshots_carry_notices_and_random_state(task, clone):
    env = gymnasium.make(f"lsoc/{task}-v0", grid="small")
    env.reset(seed=2)
    seen = env.step(np.ones(env.action_space.shape, int))[0]
    twin, snapshot = clone(env), clone(env.unwrapped.snapshot())
    expected = finish(env), env.reset()
    assert data_equivalence((finish(twin), twin.reset()), expected, exact=True)
    for _ in range(2):
        assert data_equivalence(env.unwrapped.restore(snapshot), seen, exact=True)
        assert data_equivalence((finish(env), env.reset()), expected, exact=True)


def test_what_if_neither_touches_the_env_nor_knows_its_future():
    env, actions = LoadCurtailmentEnv("Small"), [np.full(8, 2)] * 5
    supposed, real = [], []
    for seed in range(6):
        env.reset(seed=seed)
        before = env.snapshot()
        supposed.append([step[1] for step in env.what_if(actions)])
        assert env.state is before.state and env.np_random.random() == before.rng.random()
        real.append([env.step(action) for action in actions])
    assert all(rewards == supposed[0] for rewards in supposed)
    assert len({steps[-1][1] for steps in real}) > 1
    env.reset(seed=0)
    fell = env.problem.grid.feeders.name[real[0][0][0]["feeders_out"] > 0]
    assert data_equivalence(env.what_if(actions, dict.fromkeys(fell, 1))[:3], real[0][:3])


@pytest.mark.parametrize(
    "action", [[3] * 8, [-1] * 8, [0] * 7, [0.5] * 8, [np.nan] * 8, None, ["a"] * 8]
)
def test_an_action_outside_the_space_is_refused(action):
    env = LoadCurtailmentEnv("Small")
    env.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert len(finish(env)) == 15
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0] * 8)


def test_wrappers_keep_the_task():
    plain = gymnasium.make("lsoc/Small-v0")
    wrapped = FlatObservation(ContinuousActions(ScaleReward(gymnasium.make("lsoc/Small-v0"))))
    wrapped = pickle.loads(pickle.dumps(gymnasium.make(wrapped.spec)))
    assert 0.5 < (wrapped.reset(seed=0), wrapped.step(np.zeros(8)))[1][1] < 1.1
    plain.reset(seed=0), wrapped.reset(seed=0)
    for level, number in [(0, -0.8), (1, 0.2), (1, -0.3), (1, 0), (1, 0), (2, 0.9), (2, 1), (2, 1)]:
        ours, theirs = wrapped.step(np.full(8, number)), plain.step(np.full(8, level))
        assert data_equivalence(ours[4], theirs[4])
        assert (ours[0] == np.concatenate([theirs[0][key] for key in sorted(theirs[0])])).all()


def test_rendering_as_text():
    text = gymnasium.make("lsoc/Small-v0", render_mode="ansi")
    text.reset(seed=0)
    for _ in range(2):
        text.step(np.full(8, 1))
    assert "hour 2 of 15" in text.render() and "50%" in text.render()
    envs = gymnasium.make_vec("lsoc/Small-v0", 2, render_mode="ansi")
    envs.reset(seed=0), text.reset(seed=0)
    assert envs.render() == (text.render(),) * 2


@pytest.mark.extras
def test_rendering_a_video(tmp_path):
    env = gymnasium.make("lsoc/Small-v0", render_mode="rgb_array", hours=3)
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "video"))
    env.reset(seed=0)
    finish(env)
    assert (env.recorded_frames[0] != env.recorded_frames[-1]).any()
    env.close()
    assert (tmp_path / "video" / "rl-video-episode-0.mp4").stat().st_size > 5000


def test_a_problem_is_immutable_and_bad_settings_are_named():
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(make_problem("Small"))).demand.forecast_kva[0] = 0
    for settings, message in [
        ({"grid_sed": 1}, "did you mean 'grid_seed'"),
        ({"failures": {"out": ["F99"]}}, "unknown feeder 'F99'"),
        ({"hours": 10**6}, "hours.*168"),
        ({"weights": {"revenue": float("nan")}}, "weights.revenue"),
        ({"contract": {"levels": [0.5, 1]}}, "levels must run from 0"),
    ]:
        with pytest.raises(InputError, match=message):
            make_problem("Small", **settings)


def test_the_seed_sets_are_disjoint():
    assert SEEDS["train"][-1] < SEEDS["validation"][0] <= SEEDS["validation"][-1] < SEEDS["test"][0]


def test_the_env_loads_nothing_heavy():
    heavy = ["ortools", "torch", "pandapower", "matplotlib", "policies", "experiments"]
    script = (
        "import sys, gymnasium; gymnasium.make('lsoc_env:lsoc/Small-v0').reset();"
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
