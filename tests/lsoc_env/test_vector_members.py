"""What the native vector env tells of each env, held against Gymnasium's `SyncVectorEnv`."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from lsoc_env import InputError

SMALL = "lsoc/Small-v0"


@pytest.fixture
def both():
    """Three envs in two cities, two hours into their episodes."""
    ours = gymnasium.make_vec(SMALL, 3, grid_seed=[1, 2], max_episode_steps=9)
    theirs = gymnasium.vector.SyncVectorEnv(
        [lambda s=s: gymnasium.make(SMALL, grid_seed=s, max_episode_steps=9) for s in (1, 1, 2)],
        observation_mode="different",
    )
    for envs in (ours, theirs):
        envs.reset(seed=5)
        for actions in np.random.default_rng(0).integers(3, size=(2, 3, 8)):
            envs.step(actions)
    return ours, theirs


def test_every_attribute_of_a_single_env_is_each_envs_own(both):
    def state(rng):
        return rng.bit_generator.state

    compared_by = {
        "draws": lambda draws: (draws.shape, draws.tobytes()),
        "np_random": state,
        "problem": lambda problem: problem.key,
        "snapshot": lambda s: (s.problem_key, s.state, s.draws.tobytes(), state(s.rng)),
        "spec": lambda spec: (spec.id, spec.kwargs, spec.max_episode_steps),
        "unwrapped": lambda env: env.state,
    }
    with_arguments = {"reset", "step", "restore", "what_if"}
    single = both[1].envs[0].unwrapped
    names = {name for name in dir(single) if name[0] != "_" and "wrapper" not in name}
    assert names > {*compared_by, "np_random_seed", "state", "action_space", "metadata"}
    for name in sorted(names - with_arguments):
        plain = compared_by.get(name, lambda value: value)
        ours, theirs = ([plain(value) for value in envs.get_attr(name)] for envs in both)
        assert data_equivalence(ours, theirs), name
    ours, theirs = (envs.call("what_if", np.ones((3, 8), int), {"F2": 3}) for envs in both)
    assert data_equivalence(ours, theirs)
    assert both[0].get_attr("np_random_seed") == (5, 6, 7)


@pytest.mark.parametrize(
    ("seed", "meant"),
    [
        (np.array([1, 2, 9]), [1, 2, 9]),
        ((np.uint8(1), None, np.int64(9)), [1, None, 9]),
        (np.uint8(254), 254),
        (np.array(3), 3),
        (range(3), 0),
        (2**70, 2**70),
    ],
)
def test_seeds_may_be_numpys(both, seed, meant):
    ours, theirs = both
    ours.reset(seed=seed), theirs.reset(seed=meant)
    assert ours.get_attr("np_random_seed") == theirs.np_random_seed
    assert ours.draws.tobytes() == np.hstack(theirs.get_attr("draws")).tobytes()


def test_what_is_set_takes_effect(both):
    for envs in both:
        envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (7, 3, 1)])
        envs.set_attr("label", ["a", "b", "c"])
        envs.reset()
        assert envs.get_attr("label") == ("a", "b", "c")
    ours, theirs = both
    assert ours.draws.tobytes() == np.hstack(theirs.get_attr("draws")).tobytes()
    ours.set_attr("render_mode", "ansi")
    for env in theirs.envs:
        env.unwrapped.render_mode = "ansi"
    assert ours.render() == tuple(env.unwrapped.render() for env in theirs.envs)


def test_what_would_part_the_envs_is_refused_and_changes_nothing(both):
    ours, theirs = both
    for name in ("grid_seed", "hours", "problem"):
        with pytest.raises(InputError, match=name):
            ours.set_attr(name, 1)
    with pytest.raises(InputError, match="2 values"):
        ours.set_attr("label", [1, 2])
    for name in ("reset", "step", "restore"):
        with pytest.raises(InputError, match="lockstep"):
            getattr(ours.envs[0], name)(seed=1)
    assert data_equivalence(ours.get_attr("state"), theirs.get_attr("state"))
    assert ours.get_attr("np_random_seed") == theirs.np_random_seed


def test_a_member_follows_its_own_batch_through_a_pickle(both):
    original, member = both[0], both[0].envs[2]
    copied = pickle.loads(pickle.dumps(original))
    copied.step(np.zeros((3, 8), int))
    assert (member.state.hour, copied.envs[2].state.hour) == (2, 3)
    original.reset()
    assert member.state.hour == 0
