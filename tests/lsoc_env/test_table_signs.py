"""A table with known columns accounts for percent signs, factors and names that nearly fit."""

import csv
import shutil

import numpy as np
import openpyxl
import pytest

from lsoc_env import InputError, load_grid, make_problem, read_history
from lsoc_env.demand.build import spread_over_loads
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.table import Table
from tests.cases import ROOT, rows_of

GRID = ROOT / "tests" / "inputs" / "tables" / "grid_percent"


def workbook(path, rows):
    """As a spreadsheet stores what is typed into it: 5% is 0.05, in a format that shows it so."""
    book = openpyxl.Workbook()
    for row, cells in enumerate(rows, 1):
        for column, text in enumerate(cells, 1):
            cell = book.active.cell(row, column, text)
            if text.endswith("%") and text[0].isdigit():
                cell.value, cell.number_format = float(text[:-1]) / 100, "0.00%"
    book.save(path)
    return path


@pytest.fixture
def grid(tmp_path):
    return shutil.copytree(GRID, tmp_path / "grid")


@pytest.mark.parametrize("form", ["signs", "no signs", "workbook"])
def test_an_impedance_may_bear_its_percent_sign(form, grid, lsoc):
    path = grid / "transformers.csv"
    if form == "no signs":
        path.write_text(path.read_text().replace("%", ""))
    if form == "workbook":
        workbook(path.with_suffix(".xlsx"), csv.reader(path.read_text().splitlines()))
        path.unlink()
    lsoc("flow", grid, "--fail", "C3", "--out", "flow.csv")
    (row,) = (row for row in rows_of("flow.csv") if row["name"] == "TA1")
    assert float(row["flow_kw"]) == pytest.approx(1376, abs=0.5)


@pytest.mark.parametrize("seed", range(12))
def test_a_percentage_means_what_it_shows_or_is_refused(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shown = round(float(rng.uniform(2, 100)), 2)
    meant = {"x_pct": shown, "charge": shown / 100, "compliance": shown / 100}
    meant |= {"tap": shown / 100} if shown >= 50 else {}
    columns = ["x_pct", "charge", "compliance", "tap", "kw", "r_ohm", "oil_c", "notice_hours"]
    rows = [columns, [f"{shown}{rng.choice(['%', ' %'])}"] * len(columns)]
    (path := tmp_path / "table.csv").write_text("\n".join(map(",".join, rows)))
    for file in (path, workbook(tmp_path / "table.xlsx", rows)):
        table = Table(file, columns, [], FileFormat())
        for column in columns:
            if column in meant:
                assert table.numbers(column) == pytest.approx([meant[column]])
            else:
                with pytest.raises(InputError, match=f"row 2: {column} cannot be {shown:g} ?%"):
                    table.numbers(column)


def test_a_format_that_only_shows_a_percent_sign_does_not_scale(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x_pct"])
    book.active.cell(2, 1, 5).number_format = '0.0"%"'
    book.save(path := tmp_path / "table.xlsx")
    assert Table(path, ["x_pct"], [], FileFormat()).numbers("x_pct") == [5]


@pytest.mark.parametrize(
    "text",
    [
        "load,levels (%),compliance [%]\nL2,0 2.5 4,80",
        "load,levels,compliance\n,%,%\nL2,0 2.5 4,80",
    ],
)
def test_a_percent_sign_may_stand_over_a_column_of_shares(text, tmp_path):
    (path := tmp_path / "contracts.csv").write_text(text)
    contracts = make_problem("Small", contracts=path).contracts
    assert (contracts.levels.tolist(), contracts.compliance.tolist()) == ([[0, 0.025, 0.04]], [0.8])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("All in MW\nname,kw\nA,1", "'All in MW' above the header was not applied"),
        ("(thousands)\nname,kw\nA,1", "'(thousands)' above the header was not applied"),
        ("name,kw,SoC\nA,1,0.5", "SoC was not used; is it one of charge?"),
        ("Thousand Oaks 110/10 kV\nname,kw,charge,phone\nA,1,0.5,555", None),
    ],
)
def test_what_was_not_applied_is_a_warning(text, warning, tmp_path, caplog):
    (path := tmp_path / "table.csv").write_text(text)
    Table(path, ["name", "kw"], ["charge"], FileFormat())
    assert ("warning" in caplog.text) == bool(warning) and (warning or "") in caplog.text


def test_a_point_that_may_part_thousands_is_asked_about(tmp_path):
    rows = [f"2024-07-15 0{hour}:00,{kw},1.025" for hour, kw in enumerate(["750", "1.500", "990"])]
    (path := tmp_path / "table.csv").write_text("\n".join(["time,kw,tap", *rows]))
    table = Table(path, ["kw", "tap"], [], FileFormat())
    assert table.numbers("tap") == pytest.approx(1.025)
    for read in (lambda: table.numbers("kw"), lambda: read_history(path)):
        with pytest.raises(InputError, match=r"row 3: '1\.500' may hold a decimal mark"):
            read()
    assert read_history(path, decimal="comma").kw.max() == 1500


def test_near_misses_in_a_grids_folder(grid, caplog):
    (grid / "tie.csv").write_text("name\n")
    (grid / "lines.csv").write_text((grid / "lines.csv").read_text().replace("B2", "a 1"))
    assert "count as two feeders: 'A1' and 'a 1'" in "\n".join(load_grid(grid).notes)
    assert "tie.csv was not read; the ties go in ties.csv" in caplog.text


def test_a_name_in_another_case_must_fit_one_only(tmp_path):
    (path := tmp_path / "table.csv").write_text("load\nmill")
    table = Table(path, ["load"], [], FileFormat())
    assert table.indices("load", "load", ["Shop", "Mill"]) == [1]
    with pytest.raises(InputError, match="unknown load 'mill'"):
        table.indices("load", "load", ["MILL", "Mill"])


def test_a_forecast_in_capitals_is_that_of_the_loads():
    forecast = ROOT / "tests" / "inputs" / "loads" / "capital_names.csv"
    problem = make_problem("Small", grid=GRID, forecast=forecast, demand={"scale": 1})
    kw = problem.demand.forecast_kva[0, 0] * problem.grid.loads.power_factor
    assert kw == pytest.approx([100, 200, 300])
    assert "'TOWER' is taken for the load 'Tower'" in "\n".join(problem.notes)


@pytest.mark.parametrize("seed", range(10))
def test_a_series_that_nearly_has_a_loads_name_is_named_in_a_warning(seed):
    rng, grid = np.random.default_rng(seed), load_grid(GRID)
    load = int(rng.integers(3))
    name = str(grid.loads.name[load])
    at = int(rng.integers(1, len(name) - 1))
    same = [name.upper(), f"{name[:at]} {name[at:]}", f"{name}_", f"{name[:at]}\u0301{name[at:]}"]
    near = [name[:at] + name[at + 1 :], f"{name[:at]}x{name[at:]}", f"{name} 2", f"Old {name}"]
    for typed in [*same, *near, "Harbour"]:
        kw = np.array([7.0])
        kva, notes = spread_over_loads(grid, np.array([typed]), kw, kw, seed)
        assert np.isclose(kva[load] * grid.loads.power_factor[load], 7) == (typed in same)
        warned = any(note.startswith("warning") and repr(typed) in note for note in notes)
        assert warned == (typed != "Harbour")
