"""`lsoc plan` with heat and sources."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cases import ROOT, rows_of

INPUTS = ROOT / "tests" / "inputs"
HOT = [
    "--grid",
    "small",
    "--fail",
    "F1,F2",
    "--time",
    "2010-07-06T10:00",
    "--scale",
    "1.4",
    "--air",
    "35",
]
FLAGS = [
    "--grid",
    "grid",
    "--forecast",
    "f.csv",
    "--contracts",
    "c.csv",
    "--hours",
    10,
    "--air",
    35,
]
FLAGS += ["--fail", "F2", "--sources", "s.csv"]


@pytest.fixture
def plan(lsoc):
    """One 1,000 kVA transformer is left for a shop of 1,600 kW."""
    shutil.copytree(ROOT / "tests" / "stored_v1" / "grid", "grid")
    Path("grid/loads.csv").write_text("name,bus,kw,kvar\nshop,lv,1600,0")
    Path("f.csv").write_text(
        "t,shop\n" + "".join(f"2024-07-01 {h:02}:00,1600\n" for h in range(24))
    )
    Path("c.csv").write_text("load,levels\nshop,0 0.02")
    Path("s.csv").write_text(
        "name,kind,load,kw,kwh\nB,battery,shop,300,900\nG,generator,,400,\n,site,shop,,"
    )
    Path("m.csv").write_text("name,oil_c,charge\nT1,135,\nB,,50%")

    def call(hour, *more, code=0):
        return lsoc("plan", *FLAGS, "--time", f"2024-07-01T{hour:02}:00", *more, code=code)

    return call


def state(hour, name, column):
    rows = rows_of("plan.state.csv")
    return next(
        r[column] for r in rows if (r["name"], r["timestamp"][11:13]) == (name, f"{hour:02}")
    )


@pytest.mark.parametrize("policy", ["sla", "rule"])
def test_orders_and_hot_spots_are_as_worked_out_by_hand(policy, plan):
    said = plan(0, "--measured", "m.csv", "--policy", policy, "--replans", 0)
    orders = [
        (r["source"], r["order"], r["load"])
        for r in rows_of("plan.orders.csv")
        if r["status"] == "now"
    ]
    assert orders == [("B", "discharge", "shop"), ("G", "go", "shop")] and "Orders now" in said
    oil = 135 + (1 - np.exp(-1 / 3)) * (35 + 55 * ((1 + 5 * 1.3**2) / 6) ** 0.8 - 135)
    first = next(row for row in rows_of("plan.ac.csv") if row["chosen"] == "yes")
    assert float(first["max_hot_spot_dc_c"]) == pytest.approx(oil + 25 * 1.3**1.6)
    assert 130 < float(first["max_loading_pct"]) < 134
    assert 0 < float(first["max_hot_spot_ac_c"]) - float(first["max_hot_spot_dc_c"]) < 3
    hottest = rows_of("plan.hot_spots.csv")[0]
    assert hottest["transformer"] == "t1"
    assert float(hottest["hot_spot_ac_c"]) < float(hottest["with_nothing_new_ac_c"]) - 5
    assert float(state(1, "B", "charge")) == pytest.approx(0.5 - 300 / 0.88**0.5 / 900, abs=1e-5)
    assert float(state(1, "t1", "oil_c")) == pytest.approx(oil, abs=1)
    assert float(rows_of("plan.csv")[0]["value"]) > 0


def test_it_goes_on_from_its_own_output(plan):
    quick = "--policy", "mpc", "--replans", 0, "--budget", 20
    Path("c.csv").write_text("load,levels\nshop,0 0.1")
    Path("s.csv").write_text(Path("s.csv").read_text().replace("400", "150"))
    plan(0, "--measured", "m.csv", *quick)
    for hour in range(1, 7):
        before = [
            row for row in rows_of("plan.state.csv") if row["timestamp"][11:13] == f"{hour:02}"
        ]
        plan(hour, "--notices", "plan.csv", *quick)
        assert rows_of("plan.state.csv")[: len(before)] == before
        assert float(state(hour, "G", "travel_hours")) == 6 - hour
    assert "run" in [r["order"] for r in rows_of("plan.orders.csv") if r["status"] == "now"]
    assert float(state(6, "shop", "hours_left")) == 14
    assert "plan each hour, or give --measured" in plan(11, "--notices", "plan.csv", *quick, code=2)
    Path("m.csv").write_text("name,hot_spot_c\nT1,150")
    plan(7, "--notices", "plan.csv", "--measured", "m.csv", *quick)
    assert float(state(7, "t1", "oil_c")) == pytest.approx(150 - 25 * 1.6**1.6, abs=1e-4)
    assert state(7, "G", "site") == "shop"


def test_a_series_of_temperatures_is_taken(plan, lsoc):
    Path("t.csv").write_text(
        Path("f.csv").read_text().replace("shop", "temp °F").replace("1600", "95")
    )
    plan(0, "--policy", "none", "--replans", 0)
    expected = rows_of("plan.hot_spots.csv")
    flags = [word for word in FLAGS if word not in ("--air", 35)]
    lsoc("plan", *flags, "--temperature", "t.csv", "--policy", "none", "--replans", 0)
    assert rows_of("plan.hot_spots.csv") == expected


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,oil_c\nT9,90", "row 2: oil_c: unknown transformer 'T9'"),
        ("name,oil_c\nT1,240", "row 2: oil_c is 240"),
        ("name,charge\nB,50", "row 2: charge is 50, and must be a share"),
        ("name,charge\nB,1\nb,0", "row 3: charge is given twice"),
        ("name,site\nG,moon", "row 2: site: unknown site 'moon'"),
        ("name,hours_left\nshop,2", "give --budget"),
        ("name,oil_f\nT1,150", "did you mean 'oil_c'"),
        ("name,charge\nB,", "gives no figure"),
        ("timestamp,name,charge\n2024-06-30 12:00,B,1", "is for 2024-06-30 12:00"),
    ],
)
def test_a_bad_measurement_is_named(table, message, plan):
    Path("m.csv").write_text(table)
    assert message in plan(0, "--measured", "m.csv", code=2)


def test_each_figure_comes_from_the_nearest_row_and_the_others_are_named(plan, lsoc):
    rows = "00:45,T1,80,", "01:10,T1,90,", "01:30,T1,99,", "01:30,B,,0.2", "00:15,B,,0.9"
    Path("m.csv").write_text("\n2024-07-01 ".join(["timestamp,name,oil_c,charge", *rows]))
    said = plan(1, "--measured", "m.csv", "--policy", "none", "--replans", 0)
    assert (float(state(1, "t1", "oil_c")), float(state(1, "B", "charge"))) == (90, 0.2)
    assert "T1 at 2024-07-01 00:45, T1 at 2024-07-01 01:30, B at 2024-07-01 00:15" in said
    measured = "--measured", INPUTS / "tables" / "older_row_dropped.csv"
    said = lsoc("plan", *HOT, *measured, "--policy", "none", "--replans", 0, "--hours", 3)
    assert "not used" in said and "T4 at 2010-07-06 09:15" in said


def plan_case(lsoc, name, *more):
    grids = INPUTS / "grids"
    flags = "--grid", grids / name, "--fail", "F1", "--forecast", grids / "flat.csv", "--air", 30
    said = lsoc("plan", *flags, *more)
    return said, [row for row in rows_of("plan.ac.csv") if row["chosen"] == "yes"]


@pytest.mark.extras
def test_unsupplied_load_counts_generators_and_batteries_and_names_the_customers(lsoc):
    sources = "--sources", INPUTS / "grids" / "dark_spot_sources.csv"
    said, rows = plan_case(lsoc, "dark_spot.dss", *sources)
    assert "1,800 kWh in all: clinic (1,800 kWh)" in said and "sources: clinic (2,700" in said
    assert [float(row["unsupplied_kw"]) for row in rows] == [300] * 6 + [0] * 9
    assert [row["unsupplied_loads"] for row in rows] == ["clinic"] * 6 + [""] * 9
    Path("s.csv").write_text("kind,load,kw,kwh,charge\nbattery,clinic,100,400,1")
    _, rows = plan_case(lsoc, "dark_spot.dss", "--sources", "s.csv")
    given_kwh = 400 * 0.88**0.5
    assert sum(float(row["unsupplied_kw"]) for row in rows) == pytest.approx(4500 - given_kwh)


@pytest.mark.extras
def test_an_overloaded_secondary_main_is_reported_if_it_has_a_rating(lsoc):
    said, rows = plan_case(lsoc, "weak_main.dss")
    assert "1 secondary main(s) are over their rating" in said and "main (304%)" in said
    assert (rows[0]["mains_over"], rows[0]["most_loaded_main"]) == ("1", "main")
    assert float(rows[0]["max_main_loading_pct"]) == pytest.approx(100 * 520 / 173.2, rel=0.02)
    Path("unrated.dss").write_text(
        (INPUTS / "grids" / "weak_main.dss").read_text().replace("=250", "=0")
    )
    said, rows = plan_case(lsoc, Path("unrated.dss").resolve())
    assert "main(s)" not in said and "mains_over" not in rows[0]


@pytest.mark.extras
def test_notices_against_failures_to_come_have_their_value(lsoc):
    """If no feeder failed, each of this plan's curtailments would lose over $700."""
    said = lsoc("plan", *HOT)
    values = [float(row["value"]) for row in rows_of("plan.csv") if float(row["level"]) == 1]
    together = said.split("an expected value of ")[1].split()[0]
    assert max(values) > 0 and float(together.replace(",", "")) > 5000
    assert min(values) >= 0 or "have a value below 0 beside all the others" in said


def test_a_plan_that_would_release_its_rebound_into_the_peak_is_revised(lsoc):
    flags = "--sources", INPUTS / "plan/ders.csv", "--forecast", INPUTS / "plan/forecast.csv"
    flags += "--air", 35, "--fail", "C3", "--time", "2024-07-16T10:00"
    said = lsoc("plan", "--grid", INPUTS / "plan/grid", *flags)
    assert float(said.split("an expected value of ")[1].split()[0].replace(",", "")) > 0
    assert min(float(row["value"]) for row in rows_of("plan.csv")) > 0 and "are left out" in said
    rows = rows_of("plan.ac.csv")
    assert {row["round"] for row in rows if row["chosen"] == "yes"} == {"revised"}
    peak = {
        name: max(float(row["max_loading_pct"]) for row in rows if row["round"] == name)
        for name in ("revised", "no new notice", "DC plan")
    }
    assert peak["revised"] < peak["no new notice"] < peak["DC plan"]


def test_a_plan_on_ac_currents_is_what_the_check_finds(lsoc):
    def largest_error_pct(*flow):
        flags = "--policy", "mpc", "--replans", 0, "--hours", 10, "--out", "plan.csv"
        said = lsoc("plan", *HOT, *flags, *flow)
        return said, max(float(row["max_dc_error_pct"]) for row in rows_of("plan.ac.csv"))

    (_, dc), (said, ac) = largest_error_pct(), largest_error_pct("--flow", "ac")
    assert rows_of("plan.csv") and ac < dc / 2 and "linear plan" in said and "DC" not in said
