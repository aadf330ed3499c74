"""The readers of series account for all they are given: they understand it, warn or refuse."""

import itertools
import shlex
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lsoc_env import InputError, read_history
from lsoc_env.base import progress
from lsoc_env.base.errors import LIMITS
from tests.cases import ROOT

INPUTS = ROOT / "tests" / "inputs"
LOADS, WEATHER = INPUTS / "loads", INPUTS / "weather"
TIMES = [datetime(2024, 7, 15) + timedelta(minutes=15 * step) for step in range(24)]
KW = {"W": 1e-3, "kW": 1, "MW": 1e3, "Wh": 4e-3, "kWh": 4, "MWh": 4e3}  # of 1 in a quarter hour
PLACES = {
    "header": ("time,load ({})", "{time},7"),
    "square brackets": ("time,Tower [{}]", "{time},7"),
    "row of units": ("time,load\n,({})", "{time},7"),
    "column of units": ("time,load,unit", "{time},7,{}"),
    "long table": ("time,meter,value,UOM", "{time},A,7,{0}\n{time},B,7,{0}"),
    "preamble": ("Unit,{}\ntime,load", "{time},7"),
    "preamble's prose": ("Readings ({})\ntime,load", "{time},7"),
}


@pytest.fixture
def read(tmp_path):
    def read(header, row="{time},7", text="", **options):
        rows = [row.format(text, time=time) for time in TIMES]
        (tmp_path / "load.csv").write_text("\n".join([header.format(text), *rows]), "utf-8")
        return read_history(tmp_path / "load.csv", **options)

    return read


def warnings(history):
    return "\n".join(note for note in history.notes if note.startswith("warning"))


def suggestion(message, flag):
    return shlex.split(str(message).rpartition(flag)[2])[0]


@pytest.mark.parametrize("place", PLACES)
def test_no_text_beside_a_unit_passes_unseen(place, read):
    """The words are made up, so no list can hold them."""
    rng = np.random.default_rng(len(place))
    for _ in range(40):
        unit = str(rng.choice(list(KW)))
        word = "".join(rng.choice(list(rng.choice(["qzjvuy", "万千百億", "тысмлн"])), 3))
        text = rng.choice([word, str(rng.integers(2, 5000)), f"10^{rng.integers(1, 7)}", "0.01"])
        form = rng.choice(["{0} {1}", "{0}{1}", "{1} {0}", "{1} x {0}", "{1}/{0}", "{1}*{0}"])
        try:
            history = read(*PLACES[place], text=(written := form.format(text, unit)))
        except InputError as error:
            assert "--unit" in str(error) or "--columns" in str(error), written
        else:
            assert "--unit" in warnings(history), written


@pytest.mark.parametrize(
    "header",
    [
        *("load in thousands of kW", "thousand kilowatt hours", "Verbrauch in Tsd. kWh"),
        *("load 1000 kW", "load_10_MW", "load kW x1000", "load (kW) ×10³", "load (kW) (1,000)"),
        *("load ('000 kWh)", "load (watts x 40)", "load k Wh", "load kW_h", "load kWh/day", "万kW"),
        *("load (100 kilowatts)", "GW Bridge (kW)", "load (kW/h)", "load (M kWh)"),
        *("load (500 kW)", "load (in 250 kW)", "load (x40 kW)", "実績(千 kW)", "load (mln kWh)"),
    ],
)
def test_a_factor_is_asked_about_and_the_flag_settles_it(header, read):
    with pytest.raises(InputError, match="give --unit, with any factor"):
        read(f'time,"{header}"')
    assert read(f'time,"{header}"', unit="2.5kWh").kw == pytest.approx(7 * 2.5 * 4)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        *[(f"load ({text})", "kWh") for text in ("k Wh", "kW h", "kWhr", "kWh/15 min", "net kWh")],
        *[(f"load ({text})", "kW") for text in ("k W", "kWh/h", "avg kW", "L1 kW", "kW AC")],
        *[(f"{name} (kW)", "kW") for name in ("Thousand Oaks", "Building 100", "東京", "Block K")],
        ("load [W h]", "Wh"),
        ("KWH/hh (per half hour)", "kWh"),
        ("Usage(Real energy in kilowatt-hours)", "kWh"),
        ("Substation 110/10 (MW)", "MW"),
        ("Meter 7 kW", "kW"),
        ("Meter 9 kW,Meter 10 kW,Meter 11 kW", "kW"),
        ("X9 (kW),X10 (kW),X11 (kW)", "kW"),
        ("Block J kW,Block K kW,Block L kW", "kW"),
    ],
)
def test_harmless_text_raises_no_alarm(header, unit, read):
    history = read(f"time,{header}", "{time}" + ",7" * len(header.split(",")))
    assert history.kw == pytest.approx(7 * KW[unit]) and not warnings(history)


@pytest.mark.parametrize(
    "header",
    ["load (Site kW)", "実績kW", "千葉kW", "需要（実績 kW）", "load [TX1 kW]", "load (Site 2 kW)"],
)
def test_an_unknown_word_beside_a_unit_is_read_with_a_warning(header, read):
    history = read(f"time,{header}")
    assert history.kw == pytest.approx(7)
    assert header in warnings(history) and "--unit" in warnings(history)


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        ("time,load (МВт)", "{time},7", "МВт"),
        ("time,load (x1000)", "{time},7", "x1000"),
        ("time,load in thousand watts", "{time},7", "thousand watts"),
        ("time,load_MWe", "{time},7", "MWe"),
        ("time,name,value", "{time},A (MW),7\n{time},B (MW),8", "A (MW)"),
        ("All figures in thousands\ntime,load (kW)", "{time},7", "in thousands"),
        ("Multiplier,40\ntime,load (kW)", "{time},7", "Multiplier 40"),
        ("time,name,kW", "{time},Mill,7\n{time},MILL,8", "'Mill' and 'MILL'"),
    ],
)
def test_what_was_not_understood_is_named(header, row, named, read):
    assert named in warnings(read(header, row))


def test_only_the_preambles_unit_that_is_used_is_checked(read):
    history = read("Contract,100 kW\nUnit,kWh\ntime,load")
    assert history.kw == pytest.approx(28) and not warnings(history)


def test_what_was_written_from_a_unit_with_a_factor_opens_again(read, lsoc):
    read("time,load (kW x1000)", unit="MW")
    lsoc("history", "load.csv", "--unit", "MW", "--out", "hourly.csv")
    assert read_history("hourly.csv").kw == pytest.approx(7000)


def test_percentages_are_no_load_unless_chosen(read):
    assert read("time,Mill,Shop", "{time},7,85%").names.tolist() == ["Mill"]
    assert "85% was read as 0.85" in warnings(read("time,Mill", "{time},85%", columns="Mill"))


def test_the_units_of_the_cases():
    assert read_history(LOADS / "spaced_unit.csv").kw.max() == 1000
    with pytest.raises(InputError, match="万kW") as refusal:
        read_history(LOADS / "ten_thousand_kw.csv")
    unit = suggestion(refusal.value, "--unit")
    assert read_history(LOADS / "ten_thousand_kw.csv", unit=unit).kw.max() == 37_000_000
    for unit in ("0kW", "10", "kVA"):
        with pytest.raises(InputError, match="unit: must be W, kW"):
            read_history(LOADS / "ten_thousand_kw.csv", unit=unit)


@pytest.mark.parametrize(
    ("name", "options", "cause", "flag", "hours", "peak"),
    [
        ("standard_time_load", {"timezone": "America/Toronto"}, "skips", "timezone", 96, 1e6),
        ("nd_in_forecast", {}, "'ND' is not a number", "columns", 48, 570),
        ("gas_rows", {}, "Type: Gas", "columns", 48, 140),
    ],
)
def test_a_refusal_suggests_the_flag_that_settles_it(name, options, cause, flag, hours, peak):
    with pytest.raises(InputError, match=cause) as refusal:
        read_history(LOADS / f"{name}.csv", **options)
    history = read_history(LOADS / f"{name}.csv", **{flag: suggestion(refusal.value, f"--{flag}")})
    assert history.kw.shape == (hours, 1) and history.kw.max() == peak


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize(
    ("zone", "day"), [("Europe/Berlin", (2024, 3, 30)), ("Australia/Sydney", (2024, 10, 5))]
)
def test_standard_time_is_suggested_in_any_zone(zone, day, stamp, tmp_path):
    start = datetime(*day)
    rows = [f"{start + timedelta(minutes=30 * step)},{50 + step % 7}" for step in range(1, 100)]
    (path := tmp_path / "load.csv").write_text("\n".join(["time,kW", *rows]))
    with pytest.raises(InputError, match=f"{zone} skips this hour") as refusal:
        read_history(path, timezone=zone, stamp=stamp)
    history = read_history(path, timezone=suggestion(refusal.value, "--timezone"), stamp=stamp)
    assert set(history.offset_minutes) == {ZoneInfo(zone).utcoffset(start).seconds // 60}


@pytest.mark.parametrize("seed", range(8))
def test_unused_text_that_tells_series_apart_is_shown(seed, read):
    rng = np.random.default_rng(seed)
    header, *kinds = ("".join(rng.choice(list("qzjvuy"), 6)) for _ in range(3))
    cells = [["time", "id", "kW", header], *(["{time}", f"{n}", "7", kinds[n]] for n in (0, 1))]
    top, *rows = map(",".join, np.array(cells)[:, rng.permutation(4)])
    history = read(top, "\n".join(rows))
    assert all(kind in warnings(history) or kind in history.names for kind in kinds)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_an_empty_first_reading_of_a_long_table_is_a_gap(order, tmp_path):
    cells = [["name", "time", "kW"]]
    cells += [[name, str(time), "7"] for time in TIMES for name in ("Tower", "East End")]
    cells[1][2] = ""
    (path := tmp_path / "long.csv").write_text("\n".join(map(",".join, np.array(cells)[:, order])))
    history = read_history(path)
    assert history.kw.tolist() == [[7, 7]] * 6 and "lack some readings" in history.notes[0]


@pytest.mark.parametrize("form", ["{}.0", "{}.25", "{}000.0", "{}000000", "{}000000000", "{:.9e}"])
def test_a_unix_stamp_may_be_a_float_in_any_unit(form, tmp_path):
    rows = [f"{form.format(1_720_929_600 + 3600 * hour)},7" for hour in range(3)]
    (path := tmp_path / "load.csv").write_text("\n".join(["time,kW", *rows]))
    assert read_history(path).stamps() == [f"2024-07-14T0{h}:00:00+00:00" for h in (4, 5, 6)]


def plan(lsoc, air, *flags, code=0):
    return lsoc(
        *("plan", "--grid", INPUTS / "tables" / "grid_percent", "--policy", "none"),
        *("--forecast", WEATHER / "load_july.csv", "--time", "2024-07-16T10:00", "--replans", 0),
        *("--timezone", "America/New_York", "--temperature", WEATHER / air, *flags),
        code=code,
    )


def test_a_station_without_a_zone_is_a_warning(lsoc):
    flags = "air_standard_time.csv", "--temperature-unit", "F"
    warning = "names a station and no zone"
    (line,) = (line for line in plan(lsoc, *flags).splitlines() if warning in line)
    assert line.startswith("warning") and "--temperature-timezone standard" in line
    assert warning not in plan(lsoc, *flags, "--temperature-timezone", "standard")


def test_air_may_have_unix_stamps_saved_as_floats(lsoc):
    assert "23.8 to 34.0 °C" in plan(lsoc, "air_unix_float.csv", "--temperature-unit", "C")


def test_air_of_another_year_is_refused_as_such(lsoc):
    said = plan(lsoc, "typical_year.csv", code=2)
    assert "the years differ: it is of 1988" in said and "write 2024 in the stamps" in said


@pytest.mark.parametrize("unit", ["0.1 C", "C x10", "tenths of C"])
def test_a_factor_in_the_airs_unit_is_refused(unit, lsoc, tmp_path):
    text = (WEATHER / "typical_year.csv").read_text().replace("1988", "2024")
    (tmp_path / "air.csv").write_text(text.replace("(C)", f"({unit})"))
    assert "has a factor" in plan(lsoc, tmp_path / "air.csv", code=2)


def test_a_row_of_too_many_cells_is_refused(tmp_path):
    (path := tmp_path / "row.csv").write_text("1," * (LIMITS["columns in a table"] + 1))
    with pytest.raises(InputError, match="csv: 100,001 columns in a table is over the limit"):
        read_history(path)
    path.write_text("time,kW\n" + path.read_text())
    with pytest.raises(InputError, match="row 2: 100,002 columns"):
        read_history(path)


def test_too_many_lines_are_refused_before_they_are_read(tmp_path):
    (path := tmp_path / "lines.csv").write_text("\n" * (LIMITS["cells in a table"] + 5))
    with pytest.raises(InputError, match="10,000,005 cells in a table is over the limit"):
        read_history(path)


def test_only_a_long_read_shows_its_progress(read, monkeypatch, caplog):
    read("time,kW")
    assert not caplog.text
    monkeypatch.setattr(progress, "SECONDS_APART", 0)
    read("time,kW")
    assert "20 rows of" in caplog.text and "20 of 24 times of day are read" in caplog.text
