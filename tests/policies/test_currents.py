"""Policies on AC currents and under version 1's rules, against brute force and the env itself."""

import numpy as np
import pytest

import policies
from experiments.scoring import scenarios
from experiments.scoring.headroom import why_no_gain
from lsoc_env import make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import DETAIL
from lsoc_env.engine.transition import transition
from lsoc_env.grid.from_pandapower import from_pandapower
from lsoc_env.model.batteries import CHARGE
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.heat import PER_LOADING, HeatSettings
from lsoc_env.model.state import hour_of, initial_state
from lsoc_env.valuation.crowding import crowding_of
from lsoc_env.valuation.currents import for_customers
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import expected_draws, play_idle, sheddable_kw
from lsoc_env.valuation.thermal import thermal_path
from policies.bound import upper_bound, why_no_bound
from policies.event.constraints.heat import _chords_below
from policies.paper.views import full_view, primary_view
from tests.cases import radial_net, series, tiny_problem
from tests.policies.test_parts import (
    KINDS,
    LONG,
    NEVER,
    NO_CASCADES,
    SHORT,
    brute_force,
    tiny_event,
    total,
)

TWO_OUT = {"failures": {"out": ["A", "B"]}, "hazards": {"out_at_start": 0, "cable": 1}}
TWO_OUT["demand"] = {"auto_loading": 1.5}
SMALL_STEPS = {
    "batteries": {"count": 12, "kw": 1, "usd_per_kwh": 0},
    "contract": {"levels": (0, 0.01), "notice_hours": 0, "dwell_hours": 1},
    "rebound": False,
}


def start(problem):
    return initial_state(problem, supposed_draws(problem)[:1])


def savings(problem, failure_costs, entries, hour):
    """What the env saves in lost load and risk, if each entry alone takes choice 1 in that hour."""
    count = len(entries) + 1
    engine, state, cost = Engine(problem, count), start(problem).take([0] * count), np.zeros(count)
    for at, row in enumerate(expected_draws(problem, problem.hours, count)):
        action = np.zeros((count, len(problem.n_choices)), np.int64)
        action[range(len(entries)), entries] = at == hour
        state, outcome = transition(engine, state, action, row, DETAIL)
        cost += outcome.detail.hazard * ~state.out @ failure_costs
        cost += outcome.ledger[:, engine.ledger.names.index("lost_load_usd")]
    return cost[-1] - cost[:-1]


def marginal_and_saved(problem, failure_costs, hour):
    """Pairs of the marginal value and the env's saving for a kW: of batteries, and of customers."""
    engine = Engine(problem)
    idle = play_idle(engine, start(problem), expected_draws(problem, problem.hours))
    value = MarginalValues(problem).along(engine, idle, failure_costs)[0, hour]
    batteries, contracts = (
        savings(problem, failure_costs, np.r_[problem.action_slices[kind]], hour)
        for kind in ("batteries", "contracts")
    )
    at = np.searchsorted(problem.controlled, problem.batteries.load)
    shed_kw = 0.01 * sheddable_kw(problem, idle)[0, hour]
    return (value[at].real, batteries), (for_customers(problem, value), contracts / shed_kw)


def test_below_the_limits_marginal_values_are_the_envs_derivatives():
    heat = {"limit_c": 300, "oil_limit_c": 300, "hazard_per_ageing": 2e-5}
    problem = make_problem("EventSmall-v1", hours=18, heat=heat, **TWO_OUT, **SMALL_STEPS)
    for expected, saved in marginal_and_saved(problem, np.linspace(1e5, 4e5, 8), 14):
        assert saved == pytest.approx(expected, rel=0.03, abs=0.1) and saved.max() > 2


def test_at_the_limits_marginal_values_follow_the_envs_shedding():
    """The load that is shed for a kVA too many is an estimate, so their size is one too."""
    steps = SMALL_STEPS | {"batteries": {"count": 24, "kw": 1, "usd_per_kwh": 0}}
    problem = make_problem("EventSmall-v1", hours=20, **TWO_OUT, **steps)
    for expected, saved in marginal_and_saved(problem, np.zeros(8), 16):
        assert np.corrcoef(expected, saved)[0, 1] > 0.85
        assert saved.mean() > 1 and 0.5 < expected.mean() / saved.mean() < 2


@pytest.mark.parametrize("flow", ["ac", "dc"])
def test_the_look_ahead_sees_the_flows_before_shedding_and_both_limits(flow):
    problem = make_problem("EventSmall-v1", hours=20, flow=flow, **TWO_OUT)
    heat, costs = problem.heat, np.zeros(8)
    idle = play_idle(Engine(problem), start(problem), expected_draws(problem, 20)).pick(0)
    after = problem.named(idle.part_state[1:])
    wanted = np.abs(idle.flow_kw[:-1, : len(heat.feeder)]) / heat.rating_kw
    assert wanted == pytest.approx(after["loading_before_shedding"], abs=1e-4)
    assert (wanted - after["loading"]).max() > 0.1

    path = thermal_path(problem, idle, idle.flow_kw, 1.0, costs)
    oil_c = path.base_c + heat.settings.pace * heat.settings.oil_rise(path.carried)
    hot_spot_c = oil_c + heat.settings.gradient(path.carried)
    assert oil_c.max() == pytest.approx(heat.oil_limit_c, abs=0.01)
    assert hot_spot_c.max() <= heat.settings.limit_c + 0.01

    sheds = np.abs(idle.flow_kw[:, : len(heat.feeder)]) / heat.rating_kw > path.carried + 1e-9
    lost_per_kw = crowding_of(problem).lost_per_kw(sheds, idle.out)

    def lost_kwh(flow_kw):
        carried = thermal_path(problem, idle, flow_kw, 1.0, costs).carried
        excess_kw = np.abs(flow_kw[:, : len(heat.feeder)]) - carried * heat.rating_kw
        return (excess_kw * lost_per_kw).sum(0)

    for hour in (10, 14, 17):
        more_kw = idle.flow_kw + 0.01 * (np.arange(20) == hour)[:, None] * np.sign(idle.flow_kw)
        slope = (lost_kwh(more_kw) - lost_kwh(idle.flow_kw)) / 0.01
        assert slope == pytest.approx(path.per_kw[hour], abs=0.01)


CASES = [
    (0, 3, KINDS, SHORT, {"flow": "ac", "dollars": False}),
    (3, 6, (), LONG, {"flow": "ac", "dollars": False}),
    (1, 3, KINDS, SHORT, {"flow": "ac", "dollars": False, "version": 1}),
]


@pytest.mark.parametrize(("seed", "hours", "kinds", "contract", "settings"), CASES)
def test_on_currents_mpc_meets_brute_force_and_the_bound_is_above(
    seed, hours, kinds, contract, settings, tmp_path
):
    problem = tiny_event(tmp_path, seed, hours, kinds, contract, **settings)
    draws = supposed_draws(problem)
    best, idle = brute_force(problem, draws), total(problem, policies.make("none", problem), draws)
    exact = policies.make("mpc", problem, whole=True, margin=0)
    planned, gain = exact.look_ahead(start(problem))[1], best - idle
    assert gain > 1 and total(problem, exact, draws) == pytest.approx(best, abs=0.01 * gain)
    assert best - 1e-3 * gain <= planned <= best + 0.15 * gain  # projections are a little low
    assert best <= upper_bound(problem, draws)[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_bound_on_currents_is_above_brute_force_and_every_policy(seed):
    problem = tiny_problem(seed, hours=5, loads=2, flow="ac")
    draws = supposed_draws(problem)
    best, idle = brute_force(problem, draws), total(problem, policies.make("none", problem), draws)
    rounding = 1e-6 * abs(best)
    assert best - rounding <= upper_bound(problem, draws)[0] <= best + 0.02 * (best - idle) + 1
    for name in ("rule", "rh", "mpc"):
        assert total(problem, policies.make(name, problem), draws) <= best + rounding
    knowing = policies.make("sla", problem, samples=0, horizon=5)
    assert total(problem, knowing, draws) == pytest.approx(best, abs=0.01 * (best - idle) + 1)


def test_the_primary_network_carries_the_same_current_as_the_full_one():
    problem = make_problem("Small", flow="ac")
    out, kva = problem.failures.scheduled[0], problem.demand.forecast_kva[0]
    primary, full = (view(problem, out).port_flow(kva).sum(1) for view in (primary_view, full_view))
    assert primary == pytest.approx(full, rel=5e-3) and (full.imag < -0.2 * full.real).all()


@pytest.mark.parametrize("flow", ["ac", "dc"])
@pytest.mark.parametrize(
    ("seed", "hours", "kinds", "contract"), [(0, 3, KINDS, SHORT), (5, 6, (), LONG)]
)
def test_at_the_limits_mpc_gains_most_of_what_brute_force_does(
    seed, hours, kinds, contract, flow, tmp_path
):
    heat = {"oil_limit_c": 95, "hazard_per_ageing": 0}
    problem = tiny_event(tmp_path, seed, hours, kinds, contract, heat=heat, flow=flow, version=1)
    draws = supposed_draws(problem)
    best, idle = brute_force(problem, draws), total(problem, policies.make("none", problem), draws)
    reached = total(problem, policies.make("mpc", problem, whole=True, margin=0), draws)
    assert best > idle + 100 and reached - idle > 0.9 * (best - idle)
    assert "named loads" in why_no_bound(problem)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("hour", [0, 3])
@pytest.mark.parametrize("owed_per_kwh", [0.1, 3])
def test_a_plan_costs_what_the_env_charges_at_the_end(whole, hour, owed_per_kwh, tmp_path):
    """Hours of curtailing, waiting and discharging have left debts, and overload costs nothing."""
    prices = {"owed_per_kwh": owed_per_kwh}
    problem = tiny_event(tmp_path, 1, 5, KINDS[:2], SHORT, version=1, dollars=prices)
    engine, draws, state = Engine(problem), supposed_draws(problem), start(problem)
    for row in draws[1 : hour + 1, None]:
        state = transition(engine, state, np.ones((1, 3), np.int64), row)[0]
    policy = policies.make("mpc", problem, whole=whole, margin=0)
    planned, reached = policy.look_ahead(state)[1], 0.0
    for row in draws[hour + 1 :, None]:
        state, outcome = transition(engine, state, policy.look_ahead(state)[0][None], row)
        reached += outcome.reward[0]
    assert planned == pytest.approx(reached, rel=1e-3, abs=0.1)
    assert (outcome.ledger[0, engine.ledger.names.index("owed_at_end_usd")] > 0) == (hour > 0)


def radial_task(folder, net, sources, **settings):
    (folder / "sources.csv").write_text("\n".join(["kind,load,kw,kwh", *sources]))
    return make_problem(
        grid=from_pandapower(net),
        version=1,
        hours=3,
        forecast=series([1, 0.98, 0.99], start="2010-06-01T11:00"),
        demand={"scale": 1},
        contracts={"west": NEVER},
        failures={"out": [], "sure_failure_hour": None},
        sources=folder / "sources.csv",
        **settings,
    )


@pytest.mark.extras
@pytest.mark.parametrize("flow", ["ac", "dc"])
def test_mpc_and_the_bound_count_what_sources_export(flow, tmp_path):
    """A plant overloads the feeder. The sources beside it have a load of only 10 kW."""
    import pandapower as pp

    net = radial_net()
    net.load.loc[0, ["p_mw", "q_mvar"]] = 0.01, 0.002
    pp.create_load(net, 2, 10, 1, name="plant")
    sources = "battery,east,150,250", "solar,east,150,"
    problem = radial_task(tmp_path, net, sources, flow=flow)
    draws = supposed_draws(problem)
    best, idle = brute_force(problem, draws), total(problem, policies.make("none", problem), draws)
    exact = policies.make("mpc", problem, whole=True, margin=0)
    close = pytest.approx(best, abs=0.02 * (best - idle))
    assert best > idle + 1 and total(problem, exact, draws) == close
    assert exact.look_ahead(start(problem))[1] == close
    assert best - 1e-6 * abs(best) <= upper_bound(problem, draws)[0] == close


@pytest.mark.extras
def test_export_that_is_turned_down_is_not_planned_as_lost_load(tmp_path):
    problem = radial_task(
        tmp_path, radial_net(), ["solar,east,2500,"], flow="ac", heat=True, dollars=True
    )
    engine = Engine(problem)
    idle = play_idle(engine, start(problem), expected_draws(problem, 3))
    outcome = transition(
        engine,
        start(problem),
        np.zeros((1, len(problem.n_choices)), int),
        expected_draws(problem, 1)[0],
    )[1]
    spilled_kwh = outcome.ledger[0, engine.ledger.names.index("spilled_kwh")]
    assert spilled_kwh > 100 and not idle.reward.any()
    assert not MarginalValues(problem).along(engine, idle, np.zeros(2)).any()
    planned = policies.make("mpc", problem, whole=True).look_ahead(start(problem))[1]
    assert planned == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("name", ["rule", "rh", "vfa", "mpc", "sla"])
def test_no_request_is_rejected_where_batteries_are_cut_off(name):
    settings = {
        "batteries": {"per_load": 1, "charge": 0.2},
        "failures": {"out": ["F1", "F2", "F3", "F4", "F5"]},
    }
    problem = make_problem("EventSmall-v1", hours=5, **settings, **NO_CASCADES)
    assert not problem.batteries.allowed(hour_of(problem, start(problem)))[..., CHARGE].all()
    options = {"sla": {"samples": 2}, "vfa": {"iterations": 1}}.get(name, {})
    total(problem, policies.make(name, problem, **options), scenarios.sampled(problem, 1, 0)[0])


def test_the_chords_lie_under_the_curves_of_heat():
    """Within 0.001 K: a piece may be so short that it holds one kink of the env's tables."""
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 801)[:, None]
    loadings = np.arange(6 * PER_LOADING) / PER_LOADING
    for n_pieces in (2, 4, 24) * 10:
        s = HeatSettings(loss_ratio=10 ** rng.uniform(-1, 2), gradient_k=rng.uniform(5, 40))
        low, width = rng.uniform(-0.3, 2, 50).clip(min=0), 10 ** rng.uniform(-2, 0.5, 50) / n_pieces
        oil_rise = s.pace * s.oil_rise(loadings)
        for rise in (oil_rise, oil_rise + s.gradient(loadings)):
            points = low + np.arange(2 * n_pieces + 1)[:, None] / 2 * width
            curve = _chords_below(np.interp(points, loadings, rise), width)
            above = share * n_pieces * width
            pieces = (above - np.arange(n_pieces)[:, None, None] * width).clip(0, width)
            chords = curve.start_c + (curve.slopes[:, None] * pieces).sum(0)
            assert (chords - np.interp(low + above, loadings, rise)).max() < 1e-3


@pytest.mark.parametrize("sources", [{}, {"batteries": True, "version": 1}])
def test_a_study_on_currents_is_empty_only_where_nothing_is_overloaded(sources):
    stressed, light = (
        make_problem("Small", flow="ac", demand={"scale": scale}, **sources)
        for scale in (1.25, 0.2)
    )
    assert why_no_gain(stressed, scenarios.sampled(stressed, 2, 0)) is None
    assert "Nothing is overloaded" in why_no_gain(light, scenarios.sampled(light, 2, 0))
