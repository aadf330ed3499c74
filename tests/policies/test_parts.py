"""The look-aheads where parts act, against brute force and the env itself."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import policies
from experiments.scoring import scenarios
from experiments.scoring.scores import replay
from lsoc_env import InputError, make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import DETAIL
from lsoc_env.engine.transition import transition
from lsoc_env.grid.city import build_city
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.state import State, initial_state
from lsoc_env.valuation.failures import failure_costs
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import expected_draws, play_idle
from policies.bound import upper_bound, why_no_bound
from policies.rollout import play
from tests.cases import TINY, series

NO_CASCADES = {"heat": {"hazard_per_ageing": 0}, "hazards": {"cable": 0}}
KINDS = ("battery", "vehicles", "solar", "generator")


def tiny_event(folder, seed, hours, kinds, contract, **settings):
    """A feeder is out, transformers reach their limit, and each unit is at a load of its own."""
    rng, grid = (
        np.random.default_rng(seed),
        build_city(replace(TINY, spot_networks=(0, 0, 0)), seed),
    )
    loads = grid.loads
    names = loads.name[:8][rng.permutation(8)]
    kw = loads.kw.mean() * rng.uniform(0.4, 0.9, 4)
    rows = {
        "battery": f"battery,{names[1]},{kw[0]},{1.6 * kw[0]},{rng.uniform(0.3, 0.9)},,",
        "vehicles": f"vehicles,{names[2]},{kw[1]},{1.4 * kw[1]},,11,{11 + hours + seed % 2}",
        "solar": f"solar,{names[3]},{kw[2]},,,,",
        "generator": f"generator,{names[4]},{kw[3]},,,,\nsite,{names[5]},,,,,",
    }
    header = "kind,load,kw,kwh,charge,arrive_hour,depart_hour"
    (folder / "sources.csv").write_text("\n".join([header, *(rows[kind] for kind in kinds)]))
    defaults = {
        "grid": grid,
        "hours": hours,
        "forecast": series(
            np.linspace(1, 0.85, hours) * rng.uniform(0.9, 1, hours), start="2010-06-01T11:00"
        ),
        "demand": {"scale": "auto", "auto_loading": 1.55},
        "contracts": {str(names[0]): contract},
        "failures": {"out": ["A"], "sure_failure_hour": None},
        "budget": {"hours": 3},
        "rebound": {"share": 0.8, "hours": 1.5},
        "dollars": True,
    }
    if kinds:
        defaults["sources"] = folder / "sources.csv"
        own = {"generators": {"travel_hours": 1, "usd_per_trip": 50}}
        own |= dict.fromkeys(["batteries", "vehicles", "solar"], True)
        defaults |= own
    return make_problem(**defaults | settings)


def brute_force(problem, draws):
    """The best return of all sequences of actions, with equal states merged."""
    actions = np.array(list(itertools.product(*map(range, problem.n_choices))))
    states, returns = initial_state(problem, draws[:1]), np.zeros(1)
    for row in draws[1:, None]:
        engine, found = Engine(problem, len(returns)), []
        for action in actions:
            after, outcome = transition(
                engine, states, np.tile(action, (len(returns), 1)), row.repeat(len(returns))
            )
            found.append((*after, returns + outcome.reward))
        if after.hour[0] == problem.hours:
            break
        *parts, returns = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(-returns)
        keys = np.hstack([part.reshape(len(returns), -1) for part in parts])[order]
        best = order[np.unique(keys, axis=0, return_index=True)[1]]
        states, returns = State(*parts).take(best), returns[best]
    return max(own[-1].max() for own in found)


def total(problem, policy, draws):
    steps = list(play(problem, policy, draws))
    assert not any(step.outcome.rejected.any() for step in steps)
    return sum(step.outcome.reward[0] for step in steps)


SHORT = {"levels": (0, 1), "notice_hours": 1, "dwell_hours": 2, "compliance": 0.75}
LONG = {"levels": (0, 0.4, 1), "notice_hours": 1, "dwell_hours": (2, 1, 2)}
NEVER = {"levels": (0, 1), "notice_hours": 9}
CASES = [
    (0, 3, KINDS, SHORT, True),
    (1, 3, KINDS, SHORT, True),
    (2, 3, KINDS, SHORT, False),
    *(pytest.param(s, 8, (), LONG, s < 5, marks=[pytest.mark.extras] * (s < 5)) for s in (3, 4, 5)),
    *((10 + at, 6, (kind,), NEVER, True) for at, kind in enumerate(KINDS)),
]


@pytest.mark.parametrize(("seed", "hours", "kinds", "contract", "dollars"), CASES)
def test_mpc_equals_brute_force_and_the_bound_is_above(
    seed, hours, kinds, contract, dollars, tmp_path
):
    heat = {"limit_c": 130, "mesh_factor": 2, "hazard_per_ageing": 0}
    problem = tiny_event(tmp_path, seed, hours, kinds, contract, dollars=dollars, heat=heat)
    draws = supposed_draws(problem)
    best, idle = brute_force(problem, draws), total(problem, policies.make("none", problem), draws)
    assert best > idle + 1 or kinds == ("solar",)
    close = pytest.approx(best, abs=2e-3 * (best - idle) + 3e-4 * abs(best))
    for solver in ("scip", "highs"):
        exact = policies.make("mpc", problem, whole=True, margin=0, solver=solver)
        assert exact.look_ahead(initial_state(problem, draws[:1]))[1] == close
    assert total(problem, exact, draws) == close
    quick = policies.make("mpc", problem, margin=0)
    expected, bound = (
        quick.look_ahead(initial_state(problem, draws[:1]))[1],
        upper_bound(problem, draws)[0],
    )
    assert total(problem, quick, draws) - 1e-6 <= best <= bound + 1e-6 * abs(best)
    assert idle - 0.01 * abs(idle) <= expected <= bound + 0.01 * abs(idle)


@pytest.mark.parametrize(
    "settings",
    [
        {"task": "EventSmall", "hours": 30, **NO_CASCADES},
        pytest.param(
            {"task": "EventSmall", "hours": 20, "dollars": False, "mixed_contracts": True}
            | NO_CASCADES,
            marks=pytest.mark.extras,
        ),
        pytest.param(
            {"task": "EventSmall", "hours": 20, "demand": {"auto_loading": 3}, **NO_CASCADES},
            marks=pytest.mark.extras,
        ),
        {"task": "Small", "batteries": True, "generators": True},
    ],
    ids=["dollars", "F", "collapse", "the paper's with sources"],
)
def test_no_policy_passes_the_bound_or_is_refused(settings):
    problem = make_problem(**settings)
    made = [policies.make(name, problem) for name in ("none", "base", "rule", "rh", "mpc")]
    made.append(policies.make("sla", problem, samples=3))
    for draws in scenarios.sampled(problem, 2, 0):
        bound, actions, _ = upper_bound(problem, draws)
        trace = replay(problem, draws[None], actions[None])
        reached = [trace.rewards.sum(), *(total(problem, policy, draws) for policy in made)]
        assert not trace.rejected.any() and max(reached) <= bound + 1e-6 * abs(bound)
        if problem.hours == 30:  # and it is of some use
            assert bound - reached[0] < 0.2 * (bound - reached[1]) + 0.05 * abs(bound)
    assert why_no_bound(make_problem("EventSmall"))


def test_the_marginal_value_is_the_derivative_of_the_envs_own_cost():
    """A battery at each of some loads gives a kW in one hour, and the env tells the saving."""
    settings = {"failures": {"out": ["A", "B"]}, "hazards": {"out_at_start": 0, "cable": 1}}
    settings["batteries"] = {"count": 12, "kw": 1, "usd_per_kwh": 0}
    problem = make_problem("EventSmall", hours=18, demand={"auto_loading": 1.5}, **settings)
    state, engine = initial_state(problem, supposed_draws(problem)[:1]), Engine(problem)
    prices, draws = np.linspace(1e5, 4e5, 8), expected_draws(problem, 18)
    idle = play_idle(engine, state, draws)
    marginal_value = MarginalValues(problem).along(engine, idle, prices)[0]
    assert idle.overheated_kwh.any()

    def cost(unit, hour):
        now, spent = state, 0.0
        for at, row in enumerate(draws):
            action = np.zeros((1, len(problem.n_choices)), np.int64)
            action[0, problem.action_slices["batteries"].start + unit] = at == hour
            now, outcome = transition(engine, now, action, row, DETAIL)
            spent += outcome.detail.hazard[0] * ~now.out[0] @ prices - outcome.reward[0]
        return spent

    at, without = np.searchsorted(problem.controlled, problem.batteries.load), cost(0, -1)
    for hour in (8, 14):
        saved = [without - cost(unit, hour) for unit in range(12)]
        assert saved == pytest.approx(marginal_value[hour, at], rel=0.05, abs=0.15)
        assert max(saved) > 2


def test_a_failure_costs_what_the_env_says():
    problem = make_problem("EventSmall", hours=12, repair=False, **NO_CASCADES)
    state = initial_state(problem, supposed_draws(problem, np.eye(8, dtype=bool)[:1])[:1])
    costs, none = failure_costs(Engine(problem, 9), state), policies.make("none", problem)
    paths = np.zeros((8, 12, 8), bool)
    paths[..., 0], paths[range(8), 3, range(8)] = True, True
    found = np.array([total(problem, none, supposed_draws(problem, path)) for path in paths])
    assert costs == pytest.approx(found[0] - found) and costs[1:].min() >= 30_000


def test_sla_cools_transformers_that_lose_no_load_yet():
    settings = {"failures": {"out": ["A", "B"]}, "hazards": {"out_at_start": 0, "base": 0}}
    settings["heat"] = {"limit_c": 300, "hazard_per_ageing": 2e-4}
    problem = make_problem("EventSmall", hours=20, repair=False, **settings)

    def shed(name, **options):
        steps = play(problem, policies.make(name, problem, **options), supposed_draws(problem))
        return sum(step.outcome.levels.sum() for step in steps)

    assert shed("sla", samples=0) > 3 > shed("mpc") + shed("sla", samples=0, cascades=False)


def test_sla_places_a_generator_before_the_failure():
    grid = make_problem("EventSmall").grid
    feeder = grid.feeders.of_branch[np.flatnonzero(grid.branches.end == grid.loads.bus[64])[0]]
    problem = make_problem(
        "EventSmall",
        hours=24,
        demand={"scale": 0.6},
        hazards={"out_at_start": 0, "base": 1e-6, "spread": 0},
        failures={"at_risk": {str(grid.feeders.name[feeder]): 0.95}},
        generators={"sites_per_load": 1, "size": 2},
    )
    for name, goes in [("sla", True), ("mpc", False)]:
        action = next(play(problem, policies.make(name, problem), supposed_draws(problem))).action
        assert (action[-1] > 1) == goes
        assert not goes or not problem.network.served(np.arange(8) == feeder)[action[-1] - 2]


def test_sla_keeps_a_short_budget_for_the_worse_day():
    shape = np.r_[np.full(10, 0.86), np.full(14, 0.5), np.full(10, 1.0)]
    settings = {"forecast": series(shape), "weather": False, "repair": False, "hazards": False}
    settings |= {"budget": {"hours": 4}, "failures": {"out": ["A", "B"], "mean_days": 1e6}}
    settings |= {"heat": {"hazard_per_ageing": 0}, "demand": {"auto_loading": 1.7, "error": 0}}
    problem = make_problem("EventSmall", hours=len(shape), **settings)
    thrifty, hasty = (
        total(problem, policies.make("sla", problem, samples=2, reserve=r), supposed_draws(problem))
        for r in (1, 0)
    )
    assert thrifty > hasty + 1000


def test_an_episode_of_sla_does_not_depend_on_the_one_before():
    problem = make_problem("EventSmall", hours=14)
    policy, (one, other) = (
        policies.make("sla", problem, samples=2),
        scenarios.sampled(problem, 2, 0),
    )
    first, _, again = (total(problem, policy, draws) for draws in (one, other, one))
    assert first == again
    with pytest.raises(InputError, match="full network"):
        policies.make("sla", problem, network="primary")


def test_on_heatwave_sla_curtails_more_once_it_sees_cascades():
    problem = make_problem(
        "Heatwave", grid="small", failures={"stress": 0.05, "out": ["A", "B"]}, demand={"days": 1}
    )
    draws, shed = supposed_draws(problem), []
    for options in ({}, {"cascades": False}, {"cascades": True}):
        steps = play(problem, policies.make("sla", problem, samples=0, **options), draws)
        shed.append(sum(step.outcome.levels.sum() for step in steps))
    assert shed[0] == shed[1] < shed[2]
