"""The policy `learned`, the marginal values that it learns from, and the units' advantages."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest

import policies
from experiments.scoring.scenarios import sampled
from experiments.scoring.scores import score_steps
from lsoc_env import InputError, make_problem
from lsoc_env.wrappers import Hindsight
from policies.learned.hindsight import advantages
from policies.learned.hindsight.weights import SHIPPED
from policies.rollout import play_batch

NO_SOURCES = dict.fromkeys(["batteries", "vehicles", "solar", "generators"], False)


def contract_return(case, hour, budget, busy, due, first):
    """Hour by hour, by the rules of docs/event.md, with `first` as the first free choice."""
    of_less, of_more, shed, starts, goes_on, terms = case
    total, locked = 0.0, 0
    for t in range(hour, len(shed) - terms.notice):
        if not locked:
            wants = first if t == hour else (goes_on if busy else starts)[t, budget]
            wants = wants and budget >= (1 if busy else terms.dwell)
            busy, locked = wants, terms.dwell if wants != busy else 1
        locked, then = locked - 1, t + terms.notice
        if busy:
            total += shed[then] * (of_less[then] - terms.payment)
            due, budget = due + terms.rebound_share * shed[then], budget - 1
        else:
            total -= terms.rebound_pace * due * of_more[then]
            due -= terms.rebound_pace * due
    return total - terms.owed * due


@pytest.mark.parametrize(("notice", "dwell"), [(2, 4), (0, 1), (1, 3)])
def test_a_contracts_advantages_are_differences_of_played_returns(notice, dwell):
    rng, hours, budgets = np.random.default_rng(dwell), 20, 10
    terms = advantages.ContractTerms(notice, dwell, 0.4, 1 / 3, payment=1.0, owed=1.5)
    case = *rng.exponential(2, (3, hours)), *(rng.random((2, hours, budgets)) < 0.5), terms
    of_starting, of_going_on = advantages.contract_advantages(*case)
    for t in range(hours - notice):
        for budget in range(budgets):
            due = dwell * terms.rebound_share * case[2][t + notice]
            for found, state in ((of_starting, (False, 0.0)), (of_going_on, (True, due))):
                acts, rests = (contract_return(case, t, budget, *state, a) for a in (True, False))
                assert found[t, budget] == pytest.approx(acts - rests, abs=1e-3)


def test_a_batterys_advantages_are_differences_of_played_returns():
    rng, hours, steps = np.random.default_rng(0), 12, 4
    earns, costs = rng.exponential(2, (2, hours))
    discharges, charges = rng.random((2, hours, steps)) < 0.4

    def played(hour, level, first):
        total = 0.0
        for t in range(hour, hours):
            down = level > 0 and discharges[t, level - 1]
            move = first if t == hour else -1 if down else int(level < steps and charges[t, level])
            total, level = total + earns[t] * (move < 0) - costs[t] * (move > 0), level + move
        return total - 1.2 * (steps - level)

    down, up = advantages.battery_advantages(earns, costs, discharges, charges, 1.2)
    for t, low in np.ndindex(hours, steps):
        expected = (
            played(t, low + 1, -1) - played(t, low + 1, 0),
            played(t, low, 1) - played(t, low, 0),
        )
        assert (down[t, low], up[t, low]) == pytest.approx(expected, abs=1e-4)


def test_a_sites_value_is_split_where_a_trip_ends():
    during, after = advantages.site_values(np.array([1.0, 0, 2, 4]), travel_hours=2)
    discount = advantages.SITE_DISCOUNT
    assert during == pytest.approx([1, 2 * discount, 2 + 4 * discount, 4])
    assert after == pytest.approx([2 * discount**2 + 4 * discount**3, 4 * discount**2, 0, 0])


def test_marginal_values_give_what_a_small_battery_saves_in_lost_load_and_risk():
    """Env 0 does nothing. Each of the others discharges one battery in one hour."""
    hours, kw, ageing, failure_cost = (12, 15, 18), 5.0, 1e-12, 1e13  # so that no feeder fails
    problem = make_problem(
        "EventSmall-v1",
        hours=24,
        heat={"hazard_per_ageing": ageing},
        hazards={"base": 0, "cable": 0},
        repair=False,
        batteries={"count": 8, "kw": kw, "usd_per_kwh": 0},
        dollars={"owed_per_kwh": 0},
    )
    envs = Hindsight(gymnasium.make_vec("lsoc/Event-v1", 1 + 8 * len(hours), problem=problem))
    envs.reset(seed=[3] * envs.num_envs)
    actions = np.zeros((24, envs.num_envs, len(problem.n_choices)), int)
    for at, hour in enumerate(hours):
        actions[hour, 1 + 8 * at : 9 + 8 * at, problem.action_slices["batteries"]] = np.eye(8)
    lost, hazard = 0.0, 0.0
    for action in actions:
        seen, rewards, *_ = envs.step(action)
        live = 1 - seen["feeders_out"][:, problem.transformers.feeder]
        hot_spot = seen["hot_spot"].astype(float)
        hazard += ageing * (live * np.exp(15000 / 383 - 15000 / (hot_spot + 273))).sum(1)
        lost -= rewards
    at = np.ix_(hours, problem.controlled.searchsorted(problem.batteries.load))
    free, priced = (envs.marginal_values(cost).real_power[0][at] for cost in (0, failure_cost))
    for found, cost in ((free, lost), (priced - free, failure_cost * hazard)):
        saved = (cost[0] - cost[1:]).reshape(found.shape) / kw
        assert saved.sum() > 5 and found.sum() == pytest.approx(saved.sum(), rel=0.3)
        assert np.corrcoef(found.ravel(), saved.ravel())[0, 1] > 0.8
    lower, higher = (envs.marginal_values(0, scale).demand.mean() for scale in (0.9, 1.1))
    assert lower < envs.marginal_values(0).demand.mean() < higher


def test_hindsight_refuses_what_it_cannot_value():
    with pytest.raises(InputError, match="make_vec"):
        Hindsight(gymnasium.make("lsoc/EventSmall-v1"))
    with pytest.raises(InputError, match="heat and weather"):
        Hindsight(gymnasium.make_vec("lsoc/Small-v0", 2))
    envs = Hindsight(gymnasium.make_vec("lsoc/EventSmall-v1", 2))
    envs.reset(seed=0)
    with pytest.raises(InputError, match="no hour"):
        envs.marginal_values(0)
    envs.step(envs.action_space.sample())
    with pytest.raises(InputError, match=r"shape \(1, 2\), not \(2, 1\)"):
        envs.marginal_values(np.zeros((1, 2)))


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("EventSmall-v1", {}),
        ("EventSmall", {}),
        ("EventSmall-v1", NO_SOURCES),
        ("EventSmall-v1", {"mixed_contracts": True, "weather": False, "hours": 30}),
        ("EventSmall-v1", {"budget": False, "rebound": False, "generators": {"count": 12}}),
        ("EventSmall-v1", {"repair": False, "hours": 24}),
    ],
)
def test_learned_keeps_the_rules_and_beats_doing_nothing_on_tasks_it_never_saw(task, settings):
    problem, means = make_problem(task, **settings), []
    for name in ("none", "learned"):
        steps = play_batch(problem, policies.make(name, problem), sampled(problem, 24, 0))
        statistics = score_steps(problem, steps)["statistics"]
        assert not statistics[:, -1].any(), "a request was rejected"
        means.append(statistics[:, 0].mean())
    assert means[1] > means[0]


def test_learned_needs_heat_and_no_torch():
    with pytest.raises(InputError, match="needs a task such as Event"):
        policies.make("learned", make_problem("Small"))
    code = "import sys, lsoc_env, policies\n"
    code += "policies.make('learned', lsoc_env.make_problem('EventSmall-v1'))\n"
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules"], check=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"network.average.load": np.zeros((2, 2))}, "load is not"),
        ({"network.average.output_bias": np.full((1, 18), np.nan)}, "finite"),
        ({"network.average.load": np.array([print])}, "is damaged"),  # a pickle
        ({"about": '{"format_version": 4}'}, "upgrade"),
    ],
)
def test_damaged_weights_are_refused(change, cause, tmp_path):
    with np.load(SHIPPED / "seed0.zip") as stored, (tmp_path / "model.zip").open("wb") as file:
        np.savez(file, **dict(stored) | change)
    with pytest.raises(InputError, match=rf"model\.zip.*{cause}"):
        policies.make(tmp_path / "model.zip", make_problem("EventSmall-v1"))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_hindsight_serves_several_cities_and_a_time_limit(mode):
    def values(num_envs, seed, hours, **settings):
        envs = Hindsight(gymnasium.make_vec("lsoc/EventSmall-v1", num_envs, **settings))
        envs.reset(seed=seed)
        for _ in range(hours):
            envs.step(0 * envs.action_space.sample())
        return envs.marginal_values(100_000).real_power

    steps = 24 + (mode == "NextStep")  # the last of these resets the envs
    both = values(2, 0, steps, grid_seed=[0, 1], max_episode_steps=24, autoreset_mode=mode)
    assert both.shape[:2] == (2, 24) and both.any()
    for city in (0, 1):
        alone = values(1, city, 24, grid_seed=city)[0]
        np.testing.assert_allclose(both[city, :, : alone.shape[1]], alone, rtol=1e-3, atol=1e-3)
        assert not both[city, :, alone.shape[1] :].any()
