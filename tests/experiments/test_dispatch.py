import json
import shutil
from collections import defaultdict
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from experiments.dispatch.clock import Clock
from experiments.dispatch.notices import Notice, state_after
from experiments.dispatch.planner import make_plan
from lsoc_env import load_grid, make_problem, read_history
from lsoc_env.grid.to_pandapower import to_pandapower
from lsoc_env.tables.stamps import parse_stamps
from policies.policy import FixedPolicy, no_curtailment
from tests.cases import ROOT, all_paths, plain_reward, rows_of, tiny_problem

HOUR = timedelta(hours=1)
SMALL = ["--grid", "small", "--scale", 1.2, "--time", "2010-07-06T10:00"]


def overloads(path):
    """The AC overload with no new notice, and with the chosen plan."""
    rows = rows_of(path)
    assert {row["converged"] for row in rows} == {"yes"}
    groups = (
        [r for r in rows if r["round"] == "no new notice"],
        [r for r in rows if r["chosen"] == "yes"],
    )
    return [sum(float(row["ac_overload"]) for row in group) for group in groups]


def hourly_calls(lsoc, flags, first, count, terms):
    """Call plan each hour, and hold all the notices that it says to send against the contracts."""
    sent, earlier = defaultdict(list), []
    for call in range(count):
        now = first + call * HOUR
        lsoc("plan", *flags(call), "--time", now.isoformat(), "--out", "plan.csv", *earlier)
        earlier, rows = ["--notices", "plan.csv"], rows_of("plan.csv")
        planned = defaultdict(list)
        for row in sorted(rows, key=lambda row: row["from"]):
            name, start = row["customer"], datetime.fromisoformat(row["from"]).replace(tzinfo=None)
            change = start, float(row["level"])
            if row["status"] == "sent":
                assert change in sent[name]
            else:
                notice = (start - now) / HOUR
                assert (
                    notice == terms(name)[0] if row["status"] == "now" else notice > terms(name)[0]
                )
                (sent if row["status"] == "now" else planned)[name].append(change)
        for name in {*sent, *planned}:
            changes = sent[name] + planned[name]
            for (start, level), (end, following) in pairwise(changes):
                assert level != following and end - start >= terms(name)[1] * HOUR
            assert not (sent[name] and sent[name][-1][1]) or name in {
                row["customer"] for row in rows
            }
        values = [float(row["value"]) for row in rows if row["status"] == "now"]
        assert values == sorted(values, reverse=True)
        if call == 0:
            idle, chosen = overloads("plan.ac.csv")
            assert chosen < idle
    return sent


def test_three_hours_on_ieee342(lsoc, data):
    lsoc("grid", "export", data / "ieee342" / "SecPar.dss", "grid")
    flags = [
        "--grid",
        "grid",
        "--history",
        data / "loads" / "nyc_hourly_2010.csv",
        "--fail",
        "F1,F2",
    ]
    assert any(
        hourly_calls(lsoc, lambda _: flags, datetime(2010, 7, 6, 10), 3, lambda _: (2, 4)).values()
    )


@pytest.mark.extras
def test_successive_calls_keep_mixed_contracts_while_the_situation_swings(lsoc):
    terms = {f"L{n}": (n % 4, 1 + n % 5) for n in range(1, 25)}
    lines = [f"{name},{notice},{dwell}" for name, (notice, dwell) in terms.items()]
    Path("contracts.csv").write_text("\n".join(["load,notice_hours,dwell_hours", *lines]))

    def flags(call):
        return [
            "--grid",
            "small",
            "--contracts",
            "contracts.csv",
            "--fail",
            "F1",
            "--hours",
            8,
            "--policy",
            "rh",
            "--scale",
            [2.0, 0.6][call // 2 % 2],
        ]

    sent = hourly_calls(lsoc, flags, datetime(2010, 7, 6, 9), 8, terms.get)
    assert max(map(len, sent.values())) >= 3


@pytest.mark.extras
def test_the_ac_check_equals_pandapowers(lsoc):
    import pandapower as pp

    lsoc("plan", *SMALL, "--fail", "F2", "--policy", "none", "--hours", 3, "--replans", 0)
    grid = load_grid("small")
    problem = make_problem("Small", hours=3, demand={"scale": 1.2, "start": "2010-07-06T10:00"})
    net, n_lines = to_pandapower(grid), len(grid.branches.name) - 39
    live = grid.feeders.of_branch != 1
    net.line["in_service"], net.trafo["in_service"] = live[:n_lines], live[n_lines:]
    net.load["scaling"] = problem.demand.forecast_kva[0, 2] / grid.loads.kva
    pp.runpp(net, numba=False)
    row = rows_of("plan.ac.csv")[2]
    kva = 1000 * np.nan_to_num(
        np.hypot(
            np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw],
            np.r_[net.res_line.q_from_mvar, net.res_trafo.q_hv_mvar],
        )
    )
    loading = (kva / grid.branches.rating_kva)[grid.feeders.kind < 2]
    assert float(row["ac_overload"]) == pytest.approx((loading - 1).clip(min=0).sum(), rel=1e-3)
    assert float(row["min_voltage_pu"]) == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-4)


def test_tightening_lowers_the_overload_that_dc_missed(lsoc):
    shutil.copytree(ROOT / "tests" / "stored_v1" / "grid", "grid")
    # Alone, a 1,000 kVA transformer carries these 950 kW, but not their 1,275 kVA.
    Path("grid/loads.csv").write_text("name,bus,kw,kvar\nshop,lv,950,850")
    Path("f.csv").write_text("t,shop\n" + "".join(f"2024-07-01 0{h}:00,950\n" for h in range(6)))
    Path("c.csv").write_text("load,levels\nshop,0 0.26")
    flags = "--grid grid --forecast f.csv --contracts c.csv --hours 6 --fail F2"
    lsoc("plan", *flags.split())
    totals = defaultdict(float)
    for row in rows_of("plan.ac.csv"):
        totals[row["round"]] += float(row["ac_overload"])
    assert totals["no new notice"] == totals["DC plan"] == pytest.approx(3 * totals["tightened 1"])
    assert len(totals) == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_notices_value_is_its_expected_gain_over_all_paths_of_failures(seed):
    problem = tiny_problem(
        seed, failures={"out": ["A"], "sure_failure_hour": None, "mean_days": 0.5}
    )
    contracts, paths = problem.contracts, all_paths(problem)
    top = FixedPolicy(problem, contracts.n_levels - 1)
    plan = make_plan(problem, lambda _: top, [], state_after(problem, []), replans=0)
    levels = plan.chosen.trajectory.played.levels

    def gain(out, hour, load):
        kva = np.tile(problem.demand.forecast_kva[0, hour], (2, 1)).astype(float)
        kva[:, contracts.load] *= 1 - levels[hour] * [np.arange(3) >= 0, np.arange(3) != load]
        with_it, without = (np.subtract(*plain_reward(problem, out, row)[:2]) for row in kva)
        return with_it - without

    assert len(plan.notices) == (1 if seed == 2 else 3)  # there the three together lose
    for notice in plan.notices:
        gains = []
        for path in paths:
            failed = np.r_[(path != path[0]).any(1), True].argmax()
            end = min(failed + contracts.notice_hours[notice.load], problem.hours)
            gains.append(sum(gain(path[hour], hour, notice.load) for hour in range(end)))
        chance = problem.failures.probability(paths)
        error = np.sqrt(np.cov(gains, aweights=chance, ddof=0) / 1024)
        assert notice.value == pytest.approx(chance @ gains, abs=4 * error + 0.01)


class Erratic:
    def __init__(self, problem, seed):
        self.n_choices, self.rng = problem.n_choices, np.random.default_rng(seed)

    def reset(self):
        pass

    def act(self, _):
        return self.rng.integers(self.n_choices)


@pytest.mark.parametrize("seed", range(12))
def test_whatever_the_policy_the_plan_is_worth_no_less_than_no_notice(seed):
    """With no chance in it, the plan's value is its gain in reward over giving no notice."""
    parts = [{}, {"rebound": True}, {"rebound": True, "budget": {"hours": 4}}][seed % 3]
    failures = {"out": ["A"], "sure_failure_hour": None, "mean_days": 1e9}
    problem = tiny_problem(seed, hours=10, failures=failures, **parts)
    given = [Notice("sent", 0, 1, -1)] * (seed % 2)
    policy, state = Erratic(problem, seed), state_after(problem, given)
    plan = make_plan(problem, lambda _: policy, given, state, replans=0)
    idle, chosen = (r.trajectory.played.reward.sum() for r in (plan.rounds[0], plan.chosen))
    assert plan.value >= 0 and plan.value == pytest.approx(chosen - idle, abs=0.1)
    if plan.chosen.name == "revised":
        assert all(notice.value >= 0 for notice in plan.notices if notice.status != "sent")


def test_a_release_at_no_notice_is_valued_against_the_curtailment_that_it_ends():
    terms = {"levels": (0, 1), "notice_hours": 0, "dwell_hours": 1}
    problem = tiny_problem(0, contracts=None, contract=terms, demand={"scale": 0.1})
    given = [Notice("sent", 0, 1, -3)]
    plan = make_plan(problem, no_curtailment, given, state_after(problem, given), replans=0)
    assert [(n.status, n.level) for n in plan.notices] == [("now", 0)]
    assert plan.notices[0].value == pytest.approx(plan.value) and plan.value > 0


def test_divergence_is_reported(lsoc):
    assert "AC did not converge" in lsoc(
        "plan", *SMALL, "--scale", 12, "--fail", "F1,F2", "--hours", 3
    )
    assert {(row["converged"], row["ac_overload"]) for row in rows_of("plan.ac.csv")} == {
        ("no", "")
    }


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("L0,1,2010-07-06T10:00", "row 2: customer: unknown curtailable load 'L0'"),
        ("{},0.7,2010-07-06T10:00", "row 2: level 0.7 is not in the contract"),
        ("{},1,2010-07-06T10:30", "on the hour"),
        ("{},1,2010-07-06T15:00", "not due yet"),
        ("{0},1,2010-07-06T09:00\n{0},0,2010-07-06T11:00", "row 3: comes before the dwell period"),
    ],
)
def test_a_bad_notice_is_named(rows, message, lsoc):
    loads = load_grid("small").loads
    Path("given.csv").write_text(
        "customer,level,from\n" + rows.format(loads.name[loads.curtailable][0])
    )
    assert message in lsoc("plan", *SMALL, "--notices", "given.csv", code=2)


def test_the_clock_counts_real_hours_across_a_change(tmp_path):
    stamps = ["00:00-04:00", "01:00-04:00", "01:00-05:00", "02:00-05:00"]
    stamps = [f"2010-11-07T{stamp}" for stamp in stamps]
    (tmp_path / "h.csv").write_text(
        "\n".join(["t,kw", *(f"{s[:16]}:00{s[16:]},1" for s in stamps)])
    )
    clock = Clock(np.datetime64("2010-11-07T00:00"), read_history(tmp_path / "h.csv"))
    assert [clock.stamp(hour) for hour in range(4)] == stamps
    assert clock.hours(parse_stamps(stamps, None, None)).tolist() == [0, 1, 2, 3]


@pytest.mark.extras
def test_the_library_is_built_kept_warmed_and_fallen_back_from(lsoc):
    def calibrate(*flags):
        said = lsoc(
            "calibrate", *SMALL, "--iterations", 3, "--min-probability", 0.0065, "--jobs", 1, *flags
        )
        return {
            word: said.count(f" {word} ")
            for word in ("cold", "warm", "kept")
            if f" {word} " in said
        }

    def plan(*flags):
        return lsoc("plan", *SMALL, "--library", "library", "--replans", 0, *flags)

    count = calibrate()["cold"]
    assert count == len(list(Path("library").iterdir())) > 12
    entry = Path("library/F2.vfa.json")
    table = json.loads(entry.read_text())["table"]
    assert "falling back" not in plan("--fail", "F2") + plan(
        "--fail", "F2", "--time", "2010-07-06T11:00", "--policy", "cfa"
    )
    assert "F1+F2+F3.vfa.json is missing; falling back" in plan("--fail", "F1,F2,F3")
    assert "stale: the forecast has changed" in plan("--fail", "F2", "--scale", 1.26)
    assert "stale: it was made for 2010-07-06" in plan("--fail", "F2", "--time", "2010-07-08T10:00")
    assert "stale: it was made for other grid" in plan("--fail", "F2", "--grid-seed", 1)

    entry.write_text(entry.read_text()[:100])
    assert "damaged" in plan("--fail", "F2")
    assert calibrate() == {"cold": 1, "kept": count - 1}
    assert json.loads(entry.read_text())["table"] == table
    assert calibrate("--scale", 1.26) == {"warm": count}
    assert "falling back" not in plan("--fail", "F2", "--scale", 1.26)
    entry.write_text('{"format_version": 2}')
    assert "upgrade" in lsoc("calibrate", *SMALL, code=2)
