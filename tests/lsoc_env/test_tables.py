from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from lsoc_env import InputError, make_problem, read_history
from lsoc_env.base.errors import LIMITS
from lsoc_env.model.resources_table import read_units
from lsoc_env.tables.formats import FileFormat
from tests.cases import ROOT

CASES = ROOT / "tests" / "inputs" / "tables"
TIMES = [datetime(2024, 6, 3) + timedelta(hours=hour) for hour in range(72)]
KW = np.array([[1200.5 + hour, 80.25 + 2 * hour] for hour in range(72)])
HOUR = timedelta(hours=1)


def table(header="time,Café,Mill", stamp="{:%Y-%m-%d %H:%M}".format, number=str, sep=",", parts=1):
    rows = [
        sep.join([stamp(time + part * HOUR / parts), *map(number, kw.tolist())])
        for time, kw in zip(TIMES, KW, strict=True)
        for part in range(parts)
    ]
    return "\n".join([header, *rows]) + "\n"


def reordered(text, order):
    header, *rows = text.splitlines()
    return "\n".join([header, *order(rows)])


def long_form(line, header):
    rows = [
        line(t, name, kw)
        for name, own in zip(["Café", "Mill"], KW.T, strict=True)
        for t, kw in zip(TIMES, own, strict=True)
    ]
    return "\n".join([header, *rows])


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table("time\tCafé\tMill", sep="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-le"),
    "code page": table().replace("\n", "\r\n").encode("cp1252"),
    "european": table("Zeit;Café;Mill", "{:%d.%m.%Y %H:%M}".format, european, ";"),
    "quoted thousands": table(number='"{:,}"'.format),
    "title and footer": "Meter export\nMade on,2024-07-01\n\n"
    + table().replace("\n", ",\n,,\n")
    + "Total,1,2",
    "sep line": "sep=|\n" + table("time|Café|Mill", sep="|"),
    "newest first": reordered(table(), reversed),
    "unsorted": reordered(table(), lambda rows: rows[1::2] + rows[::2]),
    "repeated rows": reordered(table(), lambda rows: rows + rows[:5]),
    "day first": table(stamp="{:%d/%m/%Y %H:%M}".format),
    "month first": table(stamp="{:%m/%d/%y %I:%M %p}".format),
    "named month": table(stamp="{:%d-%b-%Y %H:%M:%S}".format),
    "date and time": table("DATE,TIME,Café,Mill", "{:%d/%m/%Y,%H:%M}".format),
    "hour ending": table("date,hour,Café,Mill", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "interval end": table("Interval End,Café,Mill", lambda t: f"{t + HOUR}"),
    "start and end": table("end,start,Café,Mill", lambda t: f"{t + HOUR},{t}"),
    "interval": table(stamp=lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
    "tight interval": table(stamp=lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
    "serial dates": table(stamp=lambda t: str((t - datetime(1899, 12, 30)) / (24 * HOUR))),
    "5 minutes": table(parts=12),
    "kWh in 15 minutes": table(
        "time,Café (kWh),Mill [kWh]", number=lambda kw: str(kw / 4), parts=4
    ),
    "MW in 30 minutes": table("time,Café_MW,Mill_mw", number=lambda kw: str(kw / 1000), parts=2),
    "row of units": table("time,Café,Mill\n,MW,MW", number=lambda kw: str(kw / 1000)),
    "row without units": table("time,Café,Mill\n,-,-"),
    "long": long_form("{},{},{},ok".format, "time,meter,kW,status"),
    "long with units": long_form(
        lambda t, n, kw: f"{n},{t},{1000 * kw},W h".replace("W h", "Wh"), "site,time,value,unit"
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "meters.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_history(path, **options)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_result(way, read):
    history = read(SAVED[way])
    assert history.names.tolist() == ["Café", "Mill"]
    assert history.time.tolist() == TIMES
    assert history.kw == pytest.approx(KW)


def test_a_workbook_and_a_row_for_each_day(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("readings")
    for row in [["Meters"], [], ["date", "time", "a", "b"]]:
        sheet.append(row)
    for time, kw in zip(TIMES, KW.tolist(), strict=True):
        sheet.append([time.date(), time.time(), *kw])
    book.save(tmp_path / "book.xlsx")
    history = read_history(tmp_path / "book.xlsx")
    assert history.time.tolist() == TIMES and history.kw == pytest.approx(KW)

    days = [
        ",".join(map(str, [f"2024-06-0{3 + day}", *kw]))
        for day, kw in enumerate(KW[:, 0].reshape(3, 24))
    ]
    history = read("\n".join(["day," + ",".join(map(str, range(1, 25))), *days]))
    assert history.time.tolist() == TIMES and history.kw == pytest.approx(KW[:, :1])


@pytest.mark.parametrize(
    "first", [datetime(2024, 3, 9, tzinfo=UTC), datetime(2024, 11, 2, tzinfo=UTC)]
)
def test_clock_changes_keep_every_hour_once(first, read):
    zone = ZoneInfo("America/New_York")
    local = [(first + hour * HOUR).astimezone(zone) for hour in range(72)]

    def written(form):
        return "time,kw\n" + "\n".join(f"{form(time)},{at + 1}" for at, time in enumerate(local))

    naive = written("{:%Y-%m-%d %H:%M}".format)
    zoned = [
        read(written(datetime.isoformat)),
        read(written("{:%Y-%m-%d %H:%M %Z}".format)),
        read(written(lambda time: time.astimezone(UTC).isoformat()), timezone=zone.key),
        read(naive, timezone=zone.key),
    ]
    assert all(history.stamps() == [time.isoformat() for time in local] for history in zoned)
    for history in [*zoned, read(naive)]:
        assert history.kw[:, 0].tolist() == list(range(1, 73))
        assert history.time.tolist() == [time.replace(tzinfo=None) for time in local]


def test_a_series_is_not_lost_for_looking_like_something_else(read):
    rows = [f"2024-06-03 0{hour}:00,{20240603 + 50 * hour},2,3" for hour in range(3)]
    history = read("\n".join(["time,big,Costa Mall,Temp (°C)", *rows]))
    assert history.names.tolist() == ["big", "Costa Mall"] and "Temp" in history.notes[0]


def test_gaps_are_filled_and_reported(read):
    history = read(reordered(table(), lambda rows: rows[:10] + rows[12:50] + rows[56:]))
    assert history.kw[10:12] == pytest.approx(KW[10:12])
    assert history.kw[50:56] == pytest.approx(KW[26:32])
    assert "2 h of Café from 2024-06-03T10:00" in history.notes[-1]


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        (
            "t,a\n03/06/2024 00:00,1\n03/06/2024 01:00,2",
            "--date-order",
            {"date_order": "mdy"},
            ("03-06", 1),
        ),
        (
            "t;a\n2024-06-03 00:00;1.234\n2024-06-03 01:00;2",
            "--decimal",
            {"decimal": "comma"},
            ("06-03", 1234),
        ),
        (
            long_form("{},{},7,{}".format, "t,meter,x,y"),
            "--value-column",
            {"value_column": "X"},
            ("06-03", 7),
        ),
    ],
)
def test_true_ambiguity_names_the_flag_that_settles_it(text, flag, options, first, read):
    with pytest.raises(InputError, match=flag):
        read(text)
    history = read(text, **options)
    assert (history.stamps()[0][5:10], history.kw[0, 0]) == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("1203.5", "12o3"), r"row 5: Café: '12o3' is not a number"),
        (table().replace("1203.5", "inf"), r"row 5.*not a number"),
        (table().replace("1203.5", "1203,5"), r"row 5: has more cells"),
        (table().replace("06-03 03:00", "06-03 02:00"), r"row 4.*stands again in row 5"),
        (table().replace("2024-06-03 03:00", "2042-06-03 03:00"), r"row 5.*too long a gap"),
        (table().replace("06-03 03:00", "06-31 03:00"), r"row 5.*not a date"),
        (reordered(table(), lambda rows: rows[::24]), r"24 hours apart"),
        (b"", "is empty"),
        (b"PK\x03\x04 broken", "not a readable"),
        (bytes(range(256)), "not"),
        ("time,a\n", "no row"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_a_bad_history_is_named_with_its_row(content, message, read):
    with pytest.raises(InputError, match=f"meters.csv.*{message}"):
        read(content)


def test_limits_refuse_before_reading(tmp_path, read):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(LIMITS["bytes in a file"] + 1)
    with pytest.raises(InputError, match="bytes in a file is over the limit"):
        read_history(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="cells in a table is over the limit"):
        read("a,b\n" * 3000 + "x," * 5000)


def test_the_real_files(data):
    year = read_history(data / "loads" / "nyc_hourly_2010.csv")
    assert year.kw.shape == (8760, 1) and year.kw.max() == pytest.approx(11_205_600)
    assert year.stamps()[year.kw.argmax()] == "2010-07-06T16:00:00-04:00"
    day = read_history(data / "loads" / "nyiso_5min_2010-11-07.csv")
    first = year.stamps().index(day.stamps()[0])
    assert day.kw.shape == (25, 11) and day.stamps() == year.stamps()[first : first + 25]
    assert day.kw[:, day.names == "N.Y.C."] == pytest.approx(year.kw[first : first + 25], rel=0.005)
    assert read_history(data / "loads" / "buildings_2015.csv").kw.shape == (3672, 129)


def contracts_from(tmp_path, text):
    (tmp_path / "contracts.csv").write_text(text)
    return make_problem("Small", contracts=tmp_path / "contracts.csv").contracts


@pytest.mark.parametrize(
    "text",
    [
        "load,levels,notice_hours,dwell_hours,compliance\nL7,0 1,0,3,0.8\nL2,0 0.25 0.5,,1 2 4,",
        "load,levels,notice_hours,dwell_hours,compliance\n,-,h,h,\n"
        "L7,0 1,0,3,0.8\nL2,0 0.25 0.5,,1 2 4,\nTotal,,2,,",
        "Contracts\n\nLoad;Levels;Notice hours;Dwell Hours;COMPLIANCE\n"
        'l2;"0; 0,25; 0,5";2;1|2|4;1\nL7;0 1;0;3;0,8',
        "load,levels,notice_hours,dwell_hours,compliance,phone\n"
        'L2,"0%, 25%, 50%",2.0,"1,2,4",,5\nL7,"0,100",0,3,80%,6',
    ],
)
def test_contracts_as_people_write_them(text, tmp_path):
    contracts = contracts_from(tmp_path, text)
    assert contracts.load.tolist() == [1, 6]
    assert contracts.levels.tolist() == [[0, 0.25, 0.5], [0, 1, 1]]
    assert contracts.dwell_hours.tolist() == [[1, 2, 4], [3, 3, 3]]
    assert (contracts.notice_hours.tolist(), contracts.compliance.tolist()) == ([2, 0], [1, 0.8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "load,notice_hrs\nL1,2",
            "row 1: unknown column 'notice_hrs'; did you mean 'notice_hours'",
        ),
        ("load\nL1\nL999", "row 3: load: unknown load 'L999'"),
        ("load\nL1\nL1", "row 3.*has a contract already"),
        ("load,notice_hours\nL1,-1", "row 2: L1: notice_hours"),
        ("load,notice_hours\nL1,1.5", "row 2: L1: notice_hours"),
        ("load,levels\nL1,0 1 0.5", "row 2.*must rise"),
        ("load,levels\nL1,0 1.5", "row 2.*at most 1"),
        ("load,dwell_hours\nL1,1 2", "row 2.*one for each"),
    ],
)
def test_a_bad_contract_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        contracts_from(tmp_path, text)


def test_a_bad_first_reading_is_not_taken_for_the_header(tmp_path):
    rows = [f"2024-07-01 {hour:02}:00,{hour or 'about 5'}" for hour in range(6)]
    (path := tmp_path / "load.csv").write_text("\n".join(["time,shop", *rows]))
    with pytest.raises(InputError, match="row 2: shop: 'about 5' is not a number"):
        read_history(path)


def sources_from(path):
    return make_problem("EventSmall", sources=path)


def test_a_row_of_units_converts_its_columns_or_is_refused(tmp_path, caplog):
    batteries = sources_from(CASES / "unit_row_MW.csv").batteries
    assert (batteries.kw.tolist(), batteries.kwh.tolist()) == ([250], [1000])
    assert "row 2: was read as the columns' units; kw, kwh were converted" in caplog.text
    path, table = tmp_path / "sources.csv", "kind,load,kw,kwh,charge\n{}\nbattery,L2,2000,4,50%"
    path.write_text(table.format("-,-,[W],kWh,%"))
    batteries = sources_from(path).batteries
    assert (batteries.kw.tolist(), batteries.kwh.tolist()) == ([2], [4])
    for units, cause in [(",,kVA,,", "kw in kVA"), (",,,kW,", "kwh in kW"), (",,%,,", "kw in %")]:
        path.write_text(table.format(units))
        with pytest.raises(InputError, match=f"row 2: gives {cause}"):
            sources_from(path)


def test_hours_of_the_day_may_be_written_as_clock_times(tmp_path):
    def hours(path):
        columns = read_units(path, ["L4"], FileFormat())["vehicles"].columns
        return columns["arrive_hour"][0], columns["depart_hour"][0]

    assert hours(CASES / "clock_hours.csv") == (9, 17)
    path, table = tmp_path / "hubs.csv", "kind,load,kw,arrive_hour,depart_hour\nvehicles,L4,80,{}"
    path.write_text(table.format("6 PM,24:00:00"))
    assert hours(path) == (18, 24)
    path.write_text(table.format("09:30,17:00"))
    with pytest.raises(InputError, match=r"row 2: arrive_hour is 9\.5, and must be a whole hour"):
        hours(path)
