"""Whatever PyPSA's or power-grid-model's input sets is modelled, or named."""

import csv
import json
import shutil

import numpy as np
import power_grid_model as pgm
import pytest
from power_grid_model.utils import json_deserialize

from lsoc_env import InputError, load_grid
from lsoc_env.flow.ac import solve_ac
from lsoc_env.grid.model import KINDS
from tests.cases import ROOT, ac_voltages, rows_of

CASES = ROOT / "tests" / "inputs" / "grids"


def warnings_of(grid):
    return " ".join(note for note in grid.notes if note.startswith("warning"))


def loadings(grid):
    into_kva = solve_ac(grid, np.zeros(len(grid.feeders.name), bool), grid.loads.kva).into_kva
    return dict(zip(grid.branches.name, np.abs(into_kva) / grid.branches.rating_kva, strict=True))


def edited(case, tmp_path, **files):
    folder = shutil.copytree(CASES / case, tmp_path / "grid", dirs_exist_ok=True)
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


@pytest.mark.parametrize(
    ("case", "branch", "loading", "error"),
    [
        ("pypsa_two_slacks", "t2", 0.445, 5e-4),
        ("pypsa_type_stale", "t2", 0.733, 5e-4),
        ("pypsa_pv_control", "t2", 0.666, 5e-4),
        ("pypsa_shunt_g", "t1", 0.686, 6e-3),  # ours takes its power at nominal voltage
    ],
)
def test_a_loading_is_that_of_pypsas_power_flow(case, branch, loading, error):
    assert loadings(load_grid(CASES / case))[branch] == pytest.approx(loading, abs=error)


@pytest.mark.parametrize(
    ("case", "start", "text"),
    [
        ("ding0_no_kvar", "no load has a q_set", "no reactive load"),
        ("pypsa_after_optimize", "warning", "the source is chp"),
        ("pypsa_two_slacks", "warning", "become PV: chp"),
        ("pypsa_parallel", "rated by s_nom", "num_parallel: t1"),
        ("pgm_asym_load.json", "warning", "transformer 21 (48% for 94%)"),
        ("pgm_tap_regulator.json", "warning", "transformer_tap_regulator (id 51, id 52)"),
        ("pgm_three_winding.json", "warning", "meshed load: transformer 21 winding 1"),
    ],
)
def test_what_is_assumed_is_named(case, start, text):
    assert any(note.startswith(start) and text in note for note in load_grid(CASES / case).notes)


@pytest.mark.parametrize("case", ["pypsa_export", "pypsa_type_stale", "pgm_link_levels.json"])
def test_what_is_read_raises_no_alarm(case):
    assert not warnings_of(load_grid(CASES / case))


def test_the_peak_is_that_of_the_active_loads():
    assert load_grid(CASES / "pypsa_snapshot").loads.kw.sum() == 1000


def test_each_island_keeps_its_first_active_slack(tmp_path):
    lines = "name,bus0,bus1,r,x\nc1,sub,m1,0.3,0.2"
    generators = "name,bus,control,active\nold,l1,Slack,False\na,sub,Slack,True\nb,m2,Slack,True"
    grid = load_grid(edited("pypsa_two_slacks", tmp_path, lines=lines, generators=generators))
    assert grid.buses.name[grid.sources.bus].tolist() == ["sub", "m2"] and not warnings_of(grid)


def test_a_voltage_out_of_reach_is_named(tmp_path):
    buses = "name,v_nom,v_mag_pu_set\nsub,20,\nm1,20,\nm2,20,\nl1,0.4,\nl2,0.4,0.01"
    grid = load_grid(edited("pypsa_pv_control", tmp_path, buses=buses))
    assert "cannot be held at l2" in warnings_of(grid) and grid.loads.generation_kvar is None


def test_a_lines_type_overrides_its_columns_and_an_absent_one_is_named(tmp_path):
    lines = (
        "name,bus0,bus1,r,x,type,length,num_parallel\nc1,sub,m1,9,9,own,3,2\nc2,sub,m2,4,4,lost,1,1"
    )
    types = "name,r_per_length,x_per_length\nown,0.2,0.4"
    grid = load_grid(edited("pypsa_shunt_g", tmp_path, lines=lines, line_types=types))
    assert 400 * (grid.branches.r + 1j * grid.branches.x)[:2] == pytest.approx([0.3 + 0.6j, 4 + 4j])
    assert warnings_of(grid).endswith("export_standard_types=True: c2")


@pytest.mark.parametrize("name", ["processes", "lines-s_max_pu", "Generators-p_set"])
def test_a_table_that_is_not_read_is_named(name, tmp_path):
    folder = edited("pypsa_shunt_g", tmp_path, **{name: "name,c1\n0,0.5"})
    assert f"{name}.csv" in warnings_of(load_grid(folder))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("loads-p_set", "snapshot;d1;d2\n0;1;1", "needs commas"),
        ("loads-p_set", "snapshot,d1,d2", "and values"),
        ("loads-q_set", "snapshot,d1\n0,1", "fewer snapshots"),
        ("generators", "name,bus,control\ngrid,sub,Slak", "did you mean 'Slack'"),
    ],
)
def test_what_would_be_misread_is_refused(name, text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load_grid(edited("pypsa_snapshot", tmp_path, **{name: text}))


def test_a_link_between_levels_and_a_shunt_give_power_grid_models_voltages(tmp_path):
    top = json.loads((CASES / "pgm_link_levels.json").read_text())
    top["data"]["shunt"] = [{"id": 70, "node": 5, "status": 1, "g1": 0.5, "b1": 0}]
    (tmp_path / "grid.json").write_text(json.dumps(top))
    grid = load_grid(tmp_path / "grid.json")
    solved = pgm.PowerGridModel(json_deserialize(json.dumps(top))).calculate_power_flow()
    assert ac_voltages(grid) == pytest.approx(solved["node"]["u_pu"], abs=5e-4)
    assert grid.loads.kw.sum() == pytest.approx(980)
    kinds = dict(zip(grid.branches.name, np.array(KINDS)[grid.feeders.kind], strict=True))
    assert kinds["transformer 21"] == kinds["link 60"] == "transformer"


def assert_changed_or_named(path, before, key):
    try:
        grid = load_grid(path)
    except InputError:
        return
    assert grid.key != before.key or key in " ".join(set(grid.notes) - set(before.notes))


# Of each table, what enters PyPSA's power flow or its limits.
PYPSA = {
    "lines": "r x g b s_nom s_max_pu num_parallel s_nom_extendable",
    "transformers": "r x g b s_nom s_max_pu tap_ratio phase_shift num_parallel",
    "loads": "p_set q_set sign",
    "buses": "carrier",
    "shunt_impedances": "g sign",
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("table", PYPSA)
def test_any_column_of_pypsas_changes_the_grid_or_is_named(table, seed, tmp_path):
    rng, before = np.random.default_rng(seed), load_grid(CASES / "pypsa_shunt_g")
    for key in [*PYPSA[table].split(), "".join(rng.choice(list("abcdefgh"), 7))]:
        path = edited("pypsa_shunt_g", tmp_path) / f"{table}.csv"
        rows = rows_of(path)
        rows[rng.integers(len(rows))][key] = rng.uniform(0.1, 0.9)
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0] | {key: ""}))
            writer.writeheader()
            writer.writerows(rows)
        assert_changed_or_named(path.parent, before, key)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["node", "line", "transformer", "source", "sym_load"])
def test_whatever_moves_power_grid_models_solution_changes_the_grid_or_is_named(
    kind, seed, tmp_path
):
    def voltages(top):
        model = pgm.PowerGridModel(json_deserialize(json.dumps(top)))
        return model.calculate_power_flow()["node"]["u_pu"]

    rng, source = np.random.default_rng(seed), CASES / "pgm_link_levels.json"
    before, solved = load_grid(source), voltages(json.loads(source.read_text()))
    dtype = pgm.initialize_array("input", kind, 0).dtype
    real = [key for key in dtype.names if dtype[key].kind == "f" and key != "u_rated"]
    for key in [*real, "unforeseen"]:
        top = json.loads(source.read_text())
        row = top["data"][kind][rng.integers(len(top["data"][kind]))]
        row[key] = (row.get(key) or {"sk": 1e9, "c1": 1e-6}.get(key, 0.01)) * rng.uniform(1.01, 1.1)
        if key == "unforeseen" or np.abs(voltages(top) - solved).max() > 1e-7:
            (tmp_path / "grid.json").write_text(json.dumps(top))
            assert_changed_or_named(tmp_path / "grid.json", before, key)
