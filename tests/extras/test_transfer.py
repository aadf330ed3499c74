"""Ties that pick up failed feeders, against pandapower with the same switches set."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import policies
from experiments.scoring.scenarios import sampled
from lsoc_env import load_grid, make_problem
from lsoc_env.engine import flow_maps, flows
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outages import Rows
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.flow.ac import solve_ac
from lsoc_env.flow.network import network_of
from lsoc_env.grid.folder import write_folder
from lsoc_env.grid.ties import with_transfer
from lsoc_env.grid.to_pandapower import to_pandapower
from lsoc_env.grid.topology import feeder_heads
from lsoc_env.model.draws import supposed_draws
from policies.bound import upper_bound
from policies.rollout import play
from tests.cases import ROOT, assert_same_grid, radial_net, rows_of, state_after_random_steps

RING = ROOT / "tests" / "inputs" / "grids" / "open_ring.json"


def tied_net():
    net = radial_net()
    pp.create_line(net, 2, 4, 1.0, net.line.std_type[0], name="tie", in_service=False)
    return net


NETS = {
    "mv_oberrhein": pandapower.networks.mv_oberrhein,
    "cigre_mv": pandapower.networks.create_cigre_network_mv,
    "with transformers": tied_net,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NETS)
def test_flows_equal_pandapowers_with_the_same_switches(name):
    net = NETS[name]()
    net.line["c_nf_per_km"] = net.trafo["pfe_kw"] = net.trafo["i0_percent"] = 0
    problem = make_problem("Small", grid=net, transfer=True, demand={"scale": 1}, hours=1)
    grid, network, n = problem.grid, problem.network, len(problem.grid.feeders.name)
    heads = {v: grid.branches.name[k] for k, v in feeder_heads(grid.branches, grid.feeders).items()}
    lines = np.flatnonzero(np.isin(grid.branches.name, net.line.name))
    outs = np.array([out for out in itertools.product([False, True], repeat=n) if sum(out) <= 2])
    state = state_after_random_steps(problem, 0, None).take([0] * len(outs))._replace(out=outs)
    stepped = Engine(problem, len(outs)).edge_flows(state, np.zeros(state.locked.shape))
    demand_kw = problem.net_kw(problem.demand.forecast_kva[0])
    for out, edge_kw in zip(outs, stepped, strict=True):
        own = copy.deepcopy(net)
        own.line.loc[
            own.line.name.isin([heads[f] for f in grid.feeders.name[out]]), "in_service"
        ] = False
        closed = own.line.name.isin(
            grid.branches.name[network.branch_ends(out) != grid.branches.end]
        )
        assert closed.sum() == (out & ~network.dead(out)).sum() >= (out.sum() == 1)
        own.line.loc[closed, "in_service"] = True
        own.switch.loc[
            (own.switch.et == "l") & own.switch.element.isin(own.line.index[closed]), "closed"
        ] = True
        pp.rundcpp(own)
        theirs = own.res_line.set_index(own.line.name).loc[grid.branches.name[lines]]
        ours = network.branch_flows(out, grid.loads.kw - grid.loads.generation_kw)
        assert ours[lines] == pytest.approx(1000 * theirs.p_from_mw.fillna(0).to_numpy(), abs=1e-3)
        plain = np.abs(network.branch_flows(out, demand_kw[0]))[network.radial.branch]
        assert np.abs(edge_kw[network.radial.edge]) == pytest.approx(plain, abs=1e-3)
        if out.sum() == 1:
            pp.runpp(own, numba=False)
            theirs = own.res_line.set_index(own.line.name).loc[grid.branches.name[lines]]
            ours = solve_ac(grid, out, grid.loads.kva).into_kva.real[lines]
            assert ours == pytest.approx(1000 * theirs.p_from_mw.fillna(0).to_numpy(), abs=0.5)


@pytest.mark.parametrize("coupling_bytes", [0, 1e9])
def test_tracing_back_is_the_transpose(coupling_bytes, monkeypatch):
    monkeypatch.setattr(flow_maps, "COUPLING_BYTES", coupling_bytes)
    problem = make_problem(
        "Small", grid="mv_oberrhein", transfer=True, hours=2 + bool(coupling_bytes)
    )
    rng, rows, own = np.random.default_rng(0), Rows.of(np.arange(9)), flows.Flows(problem, 9)
    own.outages.update(rows.envs, rng.random((9, 4)) < 0.4)
    kw, weights = (
        rng.random((9, len(problem.margin))),
        rng.random((9, problem.network.radial.n_ports)),
    )
    forward = (own.of_loads(rows, kw) * weights).sum(1)
    own.outages.reroute_adjoint(rows, weights)
    assert (own.maps.spread(kw * own.outages.served) * weights).sum(1) == pytest.approx(forward)


def test_the_open_ring(lsoc, tmp_path):
    assert "--transfer" in lsoc("flow", RING, "--fail", "F1", "--out", "open.csv")
    lsoc("flow", RING, "--fail", "F1", "--transfer", "--out", "closed.csv")
    b1 = [next(r for r in rows_of(f) if r["name"] == "b1") for f in ("open.csv", "closed.csv")]
    assert [float(row["flow_kw"]) for row in b1] == pytest.approx([1320, 3080])
    grid = load_grid(RING)
    write_folder(grid, tmp_path / "tables")
    assert len(rows_of("tables/ties.csv")) == 1
    assert_same_grid(grid, load_grid("tables"))
    assert_same_grid(grid, load_grid(to_pandapower(grid)))
    flags = "plan", "--grid", RING, "--hours", 3, "--time", "2010-07-06T14:00", "--fail"
    assert "57% of the load, has no supply" in lsoc(*flags, "F1")
    assert "no supply" not in lsoc(*flags, "F1", "--transfer")
    assert rows_of("plan.ac.csv")[0]["most_loaded"] == "b1"
    said = lsoc(*flags, "F1,F2", "--transfer")
    assert "100% of the load" in said and "1.000" not in said
    assert {row["ac_overload"] for row in rows_of("plan.ac.csv")} == {""}


def test_a_tie_stays_open_where_the_feeders_share_a_secondary():
    net = tied_net()
    pp.create_line(net, 3, 5, 0.1, "NAYY 4x150 SE")
    grid = with_transfer(load_grid(net), True)
    assert grid.open_points is None and "share a secondary" in grid.notes[-1]
    assert network_of(grid).transfers is None


def test_transformers_that_are_picked_up_stay_warm():
    oil = []
    for transfer in (True, False):
        settings = {"hazards": False, "repair": False, "failures": {"out": ["F1"]}}
        env = LoadCurtailmentEnv("Event", grid=tied_net(), transfer=transfer, **settings)
        env.reset(seed=0)
        for _ in range(12):
            seen, *_, info = env.step(np.zeros(env.action_space.shape, int))
        oil.append(seen["oil"])
        assert (info["cut_off_kwh"] == 0) == transfer
    assert oil[0][0] == pytest.approx(oil[0][1], abs=15) and oil[1][0] < 45


@pytest.mark.parametrize("grid", ["mv_oberrhein", "cigre_mv"])
def test_curtailment_has_work_to_do_on_an_open_ring(grid):
    problem = make_problem(grid=grid, transfer=True, demand={"scale": "auto"})
    episodes = sampled(problem, 4, 0)

    def total(name):
        policy = policies.make(name, problem)
        return sum(s.outcome.reward[0] for draws in episodes for s in play(problem, policy, draws))

    idle, bound = total("none"), sum(upper_bound(problem, draws)[0] for draws in episodes)
    assert bound - idle > 0.01 * abs(idle)
    for name in ("rh", "mpc", "sla"):
        assert bound >= total(name) > idle + 0.5 * (bound - idle)
    event = make_problem("Event", grid=grid, hours=12)
    for name in ("rule", "mpc", "sla"):
        steps = play(
            event,
            policies.make(name, event),
            supposed_draws(event, np.eye(1, len(event.grid.feeders.name), dtype=bool)),
        )
        assert not any(step.outcome.rejected.any() for step in steps)


def test_an_empty_study_says_why(lsoc):
    quick = "--policies", "none", "--quick", "--jobs", 1
    said = lsoc("run", "exp1", "--grid", "mv_oberrhein", *quick)
    assert "no policy can gain" in said and "--scale auto" in said and "--transfer closes" in said
    said = lsoc("run", "exp1", "--grid", "mv_oberrhein", "--transfer", "--scale", "auto", *quick)
    assert "no policy can gain" not in said
    few = "--episodes", 2, "--jobs", 1, "--no-bound"
    assert "Nothing is overloaded" in lsoc(
        "evaluate", "none", "--env", "Small", "--scale", 0.3, *few
    )
    assert "no policy" not in lsoc("evaluate", "none", "--env", "EventSmall", *few)


def test_curtailment_has_work_to_do_on_ieee_342(ieee342):
    problem = make_problem(grid=ieee342, demand={"scale": "auto"})
    episodes, none = sampled(problem, 8, 0), policies.make("none", problem)
    idle = sum(s.outcome.reward[0] for draws in episodes for s in play(problem, none, draws))
    assert sum(upper_bound(problem, draws)[0] for draws in episodes) > 1.005 * idle > 0
