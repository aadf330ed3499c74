"""Sampled futures, and several cities in one batch."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

from lsoc_env import InputError, Simulator, make_problem
from lsoc_env.base.memo import forget_all
from lsoc_env.engine.flow_maps import FlowMaps
from lsoc_env.flow.network import Network

TOWN = "lsoc/EventSmall-v1"


def played(stepper, actions):
    """Each env's cost, failures and repairs, and its last forecast error and energy shed."""
    steps = [stepper.step(np.tile(action, (stepper.num_envs, 1))) for action in actions]
    out = np.array([step[0]["feeders_out"] for step in steps])
    return {
        "cost": sum(step[1] for step in steps),
        "failures": (np.diff(out, axis=0) > 0).sum((0, 2)),
        "repairs": (np.diff(out, axis=0) < 0).sum((0, 2)),
        "error": steps[-1][0]["error_factors"][:, 0],
        "levels": sum(step[4].get("shed_kwh", step[4]["cost"]) for step in steps),
    }


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (TOWN, {"hours": 30, "hazards": {"base": 0.03}}),
        ("lsoc/EventSmall-v0", {"hours": 30, "hazards": {"base": 0.03}}),
        ("lsoc/Heatwave-v0", {"grid": "small"}),
    ],
)
def test_its_outcomes_follow_the_envs_distribution(env_id, settings):
    """Each of the env's episodes goes on once in the env, and once in the simulator."""
    envs = gymnasium.make_vec(env_id, 600, **settings)
    envs.reset(seed=0), envs.single_action_space.seed(0)
    actions = [envs.single_action_space.sample() for _ in range(envs.problem.hours)]
    for action in actions[:6]:
        seen = envs.step(np.tile(action, (600, 1)))[0]
    simulator = Simulator(envs.problem)
    assert data_equivalence(simulator.start(seen, 1, seed=0), seen)
    assert np.array_equal(simulator.action_masks(), envs.action_masks())
    sampled, real = played(simulator, actions[6:]), played(envs, actions[6:])
    assert real["failures"].any() and real["repairs"].any() == ("Event" in env_id)
    for name, values in real.items():
        assert stats.ks_2samp(values, sampled[name]).pvalue > 0.001, name
        if values.any():
            assert stats.wilcoxon(values, sampled[name]).pvalue > 0.001, name


@pytest.mark.parametrize("env_id", [TOWN, "lsoc/EventSmall-v0"])
def test_it_knows_nothing_of_the_envs_draws_even_with_its_seed(env_id):
    env, other = gymnasium.make(env_id).unwrapped, gymnasium.make(env_id).unwrapped
    seen, idle = env.reset(seed=5)[0], np.zeros((40, *env.action_space.shape), int)
    other.reset(seed=6)
    twin_seen = other.restore(env.snapshot()._replace(draws=other.draws))

    def errors(observation, problem):
        simulator = Simulator(problem)
        simulator.start(observation, 4, seed=5)
        return np.array([simulator.step(idle[:4])[0]["error_factors"] for _ in idle])

    sampled = errors(seen, env.problem)
    assert np.array_equal(sampled, errors(twin_seen, other.problem))
    real, twins = (np.array([e.step(a)[0]["error_factors"] for a in idle]) for e in (env, other))
    assert not np.allclose(real, twins)
    news = np.diff(real, axis=0)
    for future in np.diff(sampled, axis=0).swapaxes(0, 1):
        for lag in (-1, 0, 1):
            assert abs(np.corrcoef(np.roll(news, lag, 0).ravel(), future.ravel())[0, 1]) < 0.25


def test_without_chance_it_answers_exactly_as_the_vector_env():
    certain = {"failures": {"sure_failure_hour": None, "mean_days": 1e9}}
    envs = gymnasium.make_vec("lsoc/Small-v0", 3, **certain)
    simulator = Simulator(envs.problem, threads=2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        simulator.action_masks()
    simulator.start({key: rows[0] for key, rows in envs.reset(seed=0)[0].items()}, 3)
    for _ in range(15):
        actions = envs.action_space.sample()
        assert data_equivalence(simulator.step(actions), envs.step(actions))
    with pytest.raises(gymnasium.error.ResetNeeded):
        simulator.step(actions)


def test_copies_meet_the_same_futures():
    envs = gymnasium.make_vec(TOWN, 2)
    seen, simulator = envs.reset(seed=0)[0], Simulator(envs.problem)

    def errors(seed):
        first = simulator.start(seen, 4, seed, copies=3)["heat_wave"].reshape(2, 12, -1)
        assert (first == seen["heat_wave"][:, None]).all()
        actions = np.array([envs.single_action_space.sample() for _ in range(24)])
        return simulator.step(actions)[0]["error_factors"][:, 0].reshape(2, 3, 4)

    found = errors(1)
    assert (found == found[:, :1]).all() and len(np.unique(found)) == 8
    assert (found == errors(1)).all() and (found != errors(2)).all()
    assert (errors(None) != errors(None)).all()
    with pytest.raises(InputError, match="n must"):
        simulator.start(seen, 0)
    with pytest.raises(InputError, match="one hour"):
        simulator.start(seen | {"hour": np.array([[0], [1]])}, 1)


@pytest.mark.parametrize(
    ("env_id", "threads", "mode"),
    [
        (TOWN, 1, "NextStep"),
        ("lsoc/EventSmall-v0", 2, "SameStep"),
        ("lsoc/Small-v0", 4, "NextStep"),
    ],
)
def test_several_cities_equal_their_single_envs(env_id, threads, mode):
    ours = gymnasium.make_vec(
        env_id, 6, grid_seed=[3, 1, 3], hours=14, threads=threads, autoreset_mode=mode
    )
    theirs = gymnasium.vector.SyncVectorEnv(
        [lambda s=s: gymnasium.make(env_id, grid_seed=s, hours=14) for s in (3, 3, 1, 1, 3, 3)],
        observation_mode="different",
        autoreset_mode=mode,
    )
    assert [p.key for p in ours.get_attr("problem")] == [p.key for p in theirs.get_attr("problem")]
    assert data_equivalence(ours.reset(seed=2), theirs.reset(seed=2))
    ours.action_space.seed(0)
    for _ in range(17):
        actions = ours.action_space.sample()
        one, other = ours.step(actions), theirs.step(actions)
        assert one[0] in ours.observation_space and one[4].keys() == other[4].keys()
        assert one[1] == pytest.approx(other[1], rel=1e-3)
        assert all(np.allclose(one[0][k], other[0][k], rtol=1e-3, atol=1e-3) for k in one[0])
        assert np.array_equal(ours.action_masks(), theirs.call("action_masks"))
    with pytest.raises(AttributeError, match="problems"):
        _ = ours.problem


def test_no_city_is_built_twice_while_it_is_in_use(monkeypatch):
    forget_all()
    built = []
    for kind in (Network, FlowMaps):

        def counting(self, *arguments, build=kind.__init__):
            built.append(type(self))
            build(self, *arguments)

        monkeypatch.setattr(kind, "__init__", counting)
    envs = gymnasium.make_vec(
        "lsoc/Heatwave-v0", 5, grid="small", grid_seed=range(5), observe="physical"
    )
    days = envs.reset(options={"day": [4, 3, 2, 1, 0]})[0]["day"]
    assert days.ravel().tolist() == [4, 3, 2, 1, 0]
    envs.step(envs.action_space.sample())
    before = len(built)
    again = gymnasium.make_vec("lsoc/Heatwave-v0", 5, problem=envs.problems)
    again.reset(), again.step(envs.action_space.sample())
    assert len(built) == before and built.count(FlowMaps) == built.count(Network) == 5


def test_cities_that_cannot_share_a_batch_are_refused():
    with pytest.raises(InputError, match="differ in their actions"):
        gymnasium.make_vec(TOWN, 2, problem=[make_problem("Small"), make_problem("EventSmall")])
    for seeds in ([], [0, 1, 2]):
        with pytest.raises(InputError, match="1 to 2 cities"):
            gymnasium.make_vec(TOWN, 2, grid_seed=seeds)


def test_a_refused_action_changes_nothing():
    env = gymnasium.make(TOWN)
    seen, problem, found = env.reset(seed=0)[0], env.unwrapped.problem, []
    idle = np.zeros((4, len(problem.n_choices)), int)
    for refusals in (0, 2):
        simulator = Simulator(problem)
        simulator.start(seen, 4, seed=1)
        for _ in range(refusals):
            with pytest.raises(InputError):
                simulator.step(idle + 99)
        found.append(simulator.step(idle))
    assert data_equivalence(*found, exact=True)
