"""One check stands before all that takes an observation."""

import gymnasium
import numpy as np
import pytest

import policies
from lsoc_env import GridGraph, InputError, Sensitivities, Simulator, SupplyGraph, action_masks
from lsoc_env.wrappers import ScaleObservation

TOWN = "lsoc/EventSmall-v1"
NAMES = {
    TOWN: [
        "none",
        "base",
        "random",
        "schedule",
        "rule",
        "heat-rule",
        "learned",
        "rh",
        "mpc",
        "sla",
    ],
    "lsoc/Small-v0": ["none", "rule", "rh", "sla"],
}
COUNTS = ["hour", "day", "feeders_out", "locked", "hours_left", "generator_site", "hours_out"]


def takers(env_id, problem):
    return [
        lambda seen: Simulator(problem).start(seen, 2),
        lambda seen: action_masks(problem, seen),
        lambda seen: Sensitivities(problem).predict(seen, [0]),
        GridGraph(problem),
        SupplyGraph(problem),
        *(policies.make(name, problem).act for name in NAMES[env_id]),
    ]


def spoilt(observation, key, rng):
    """Copies with one fault in this key."""
    values = observation[key]
    is_derived = key.startswith(("relief", "planned")) or key in ("demand", "demand_error")
    wrong = [np.nan, np.inf, -np.inf] + [1e9, -1e6] * (not is_derived) + [0.5] * (key in COUNTS)
    for value in wrong:
        changed = values.copy()
        changed.flat[rng.integers(values.size)] = value
        yield observation | {key: changed}
    yield observation | {key: values.astype(str)}
    if not is_derived:
        yield observation | {key: np.r_[values, values]}
        yield {name: part for name, part in observation.items() if name != key}


@pytest.mark.parametrize("env_id", NAMES)
def test_any_fault_in_any_key_is_refused_by_all_and_by_name(env_id):
    env, rng = gymnasium.make(env_id), np.random.default_rng(0)
    observation, every = env.reset(seed=0)[0], takers(env_id, env.unwrapped.problem)
    for key in observation:
        for wrong in spoilt(observation, key, rng):
            for take in every:
                with pytest.raises(InputError, match=f"'{key}'"):
                    take(wrong)


@pytest.mark.parametrize("env_id", NAMES)
def test_what_a_wrapper_has_changed_is_refused(env_id):
    env = ScaleObservation(gymnasium.make(env_id))
    scaled = env.reset(seed=0)[0]
    for take in takers(env_id, env.unwrapped.problem):
        for wrong in (scaled, np.hstack(list(scaled.values())), (scaled, {}), None):
            with pytest.raises(InputError, match="bare env"):
                take(wrong)


@pytest.mark.parametrize("env_id", [*NAMES, "lsoc/EventSmall-v0"])
def test_all_that_an_env_shows_passes_and_one_fault_in_a_batch_does_not(env_id):
    envs = gymnasium.make_vec(env_id, 8)
    problem, seen = envs.unwrapped.problem, envs.reset(seed=0)[0]
    envs.action_space.seed(0)
    for _ in range(problem.hours):
        seen = envs.step(envs.action_space.sample())[0]
        assert (action_masks(problem, seen) == envs.unwrapped.action_masks()).all()
    seen["locked"][5, 1] = -1
    with pytest.raises(InputError, match="'locked'"):
        action_masks(problem, seen)


def test_the_site_after_the_last_is_refused_though_the_space_holds_it():
    env = gymnasium.make(TOWN)
    seen = env.reset(seed=0)[0]
    seen["generator_site"][:] = env.observation_space["generator_site"].high
    with pytest.raises(InputError, match="'generator_site'"):
        Simulator(env.unwrapped.problem).start(seen, 1)


def test_measured_oil_may_be_hotter_than_the_env_lets_it_get():
    env = gymnasium.make(TOWN)
    seen, simulator = env.reset(seed=0)[0], Simulator(env.unwrapped.problem)
    seen["oil"][0] = 150
    assert simulator.start(seen, 1)["oil"][0, 0] == 150
