import json
import re
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from experiments.scoring.catalogue import SUITES, Recipe
from experiments.suites import files
from lsoc_env import load_grid, render
from tests.cases import rows_of

TAG, FORMULA = "</script><img src=x onerror=alert(1)>$^", "=HYPERLINK(1)"


def test_the_report_works_offline_and_names_stay_text(lsoc, browser):
    lsoc("grid", "export", "small", "grid")
    loads = load_grid("small").loads
    table = Path("grid/loads.csv")
    for old, new in zip(loads.name[loads.curtailable], [TAG, FORMULA], strict=False):
        table.write_text(table.read_text().replace(f"\n{old},", f"\n{new},"))
    buses = Path("grid/buses.csv")  # without coordinates, the map needs a layout
    buses.write_text(
        "\n".join(",".join(line.split(",")[:2]) for line in buses.read_text().splitlines())
    )
    lsoc("run", "exp1", "--grid", "grid", "--quick", "--policies", "base,vfa,none", "--jobs", 1)
    folder = Path("results/exp1").resolve()
    for name in ("map", "timeline", "spread", "tradeoff", "convergence"):
        assert (folder / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert r"F & paper & \% CURT" in (folder / "tables.tex").read_text()

    page, faults, requests = browser.new_context(offline=True).new_page(), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("#status:has-text('Hour')")
    pictures = []
    for control, value in [
        ("#hour", "0"),
        ("#hour", "6"),
        ("#scenario", "0"),
        ("#scenario", "1"),
        ("#policy", "2"),
    ]:
        (page.fill if control == "#hour" else page.select_option)(control, value)
        pictures.append(page.eval_on_selector("#map", "canvas => canvas.toDataURL()"))
    assert pictures[0] != pictures[1] and pictures[2] != pictures[3] != pictures[4]

    page.select_option("#policy", "0")
    scenario = rows_of(folder / "scenarios.csv")[1]
    rewards = []
    for hour in range(15):
        page.fill("#hour", str(hour))
        rewards.append(
            float(page.text_content("#status").split("Reward: ")[1].replace(",", "")[:-1])
        )
    assert sum(rewards) == pytest.approx(float(scenario["F_raw"]), abs=8)
    assert "Loads curtailed: 8" in page.text_content("#status")
    assert TAG in page.text_content("#timeline") and FORMULA in page.text_content("#timeline")
    assert page.locator("img").count() == 3 and page.locator("th.paper").count() == 12
    assert faults == [] and [url for url in requests if not url.startswith(("data:", "blob:"))] == [
        page.url
    ]

    lsoc("grid", "export", "grid", "again")
    lsoc("plan", "--grid", "again", "--policy", "base", "--replans", 0, "--hours", 4, "--scale", 4)
    for path, column in [("again/loads.csv", "name"), ("plan.csv", "customer")]:
        assert {TAG, "'" + FORMULA} <= {row[column] for row in rows_of(path)}


def test_the_report_plays_an_event(lsoc, browser):
    said = lsoc("run", "event", "--grid", "event-town", "--quick", "--jobs", 1)
    assert "thousands of dollars" in said and "lost load" in said
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.goto(Path("results/event/report.html").resolve().as_uri())
    page.wait_for_selector("#status:has-text('Hottest')")
    scenario = page.eval_on_selector("#scenario", "list => list.selectedOptions[0].text")
    row = rows_of("results/event/scenarios.csv")[int(scenario.split(":")[0]) - 1]
    shown = dict(re.findall(r"■ ([a-z ]+) \$([\d,]+)", page.text_content("#costs")))
    assert len(shown) == 8 and "-" in row["failures"]
    for kind, dollars in shown.items():
        expected = float(row[f"{kind.replace(' ', '_')}_usd"])
        assert float(dollars.replace(",", "")) == pytest.approx(expected, abs=36)

    statuses = []
    for hour in range(0, 72, 2):
        page.fill("#hour", str(hour))
        statuses.append(page.text_content("#status"))
    assert any(re.search("[1-9] on the road", status) for status in statuses)
    assert len({re.search(r"\d+% full", status)[0] for status in statuses}) > 1
    page.fill("#hour", "69")
    page.click("#play")
    page.wait_for_selector("#status:has-text('Hour 71')")
    assert page.text_content("#play") == "Play" and faults == []


def test_the_report_names_who_lost_supply_and_shows_voltages(lsoc, browser):
    flags = "--env lsoc/EventSmall-v1 --voltages --episodes 3 --split validation --jobs 1 --out out"
    lsoc("evaluate", "none", *flags.split())
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.goto(Path("out/report.html").resolve().as_uri())
    page.wait_for_selector("#status:has-text('Lowest voltage')")
    seed = min(rows_of("out/episodes.csv"), key=lambda row: float(row["F"]))["seed"]
    env = gymnasium.make("lsoc/EventSmall-v1", voltages=True)
    env.reset(seed=int(seed))
    steps, loads = (
        [env.step(0 * env.action_space.nvec) for _ in range(72)],
        env.unwrapped.problem.grid.loads,
    )
    lost_kwh = sum(step[4]["lost_kw"] for step in steps)
    name, kwh = page.locator("#lost td").all_text_contents()[:2]
    assert name == loads.name[lost_kwh.argmax()]
    assert float(kwh.replace(",", "")) == pytest.approx(lost_kwh.max(), abs=36)
    voltage = steps[int(page.input_value("#hour"))][0]["voltage"][loads.bus]
    lowest = re.search(r"load: ([\d.]+) pu", page.text_content("#status"))[1]
    assert float(lowest) == pytest.approx(voltage[voltage > 0].min(), abs=0.003) and faults == []


def test_the_report_shows_two_policies_on_one_episode(lsoc, browser):
    flags = "--env lsoc/EventSmall-v1 --episodes 2 --split validation --jobs 1 --out out"
    lsoc("evaluate", "rule", "none", *flags.split())
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.goto(Path("out/report.html").resolve().as_uri())
    page.wait_for_selector("#status:has-text('Hottest')")
    assert not re.search(r"\b[ABC] \(", page.text_content("#legend"))
    ticks = page.locator("#scale text").all_text_contents()[1:]
    assert ticks == ["100", "115", "130", "145", "160"]
    assert not page.is_visible("#map-other")

    def picture(name):
        return page.eval_on_selector(name, "canvas => canvas.toDataURL()")

    page.select_option("#policy", label="none")
    alone = picture("#map")
    page.select_option("#policy", label="rule")
    page.select_option("#other", label="none")
    assert picture("#map") != picture("#map-other") == alone
    left, right = (page.locator(name).bounding_box() for name in ("#map", "#map-other"))
    assert left["y"] == right["y"] and left["x"] + left["width"] <= right["x"]
    for episode in range(2):
        page.select_option("#scenario", index=episode)
        for policy, heading in [("rule", "#name"), ("none", "#name-other")]:
            row = [row for row in rows_of("out/episodes.csv") if row["policy"] == policy][episode]
            dollars = re.fullmatch(rf"{policy}: \$([\d,]+) .*", page.text_content(heading))[1]
            assert float(dollars.replace(",", "")) == pytest.approx(-float(row["F"]), abs=36)
        tops = page.locator(".hourly text:has-text('an hour')").all_text_contents()
        assert len(tops) == 2 and tops[0] == tops[1]
    page.fill("#hour", "5")
    assert all(text.startswith("Hour 5.") for text in page.locator(".status").all_text_contents())
    page.select_option("#other", "")
    assert not page.is_visible("#map-other") and faults == []


def test_the_report_marks_stored_rows_and_replays_them(lsoc, browser, monkeypatch, tmp_path):
    monkeypatch.setitem(SUITES, "towns", Recipe("lsoc/EventSmall-v1", "validation", 2, 8, 40))
    monkeypatch.setattr(files, "DATA", tmp_path / "data")
    monkeypatch.setattr("experiments.commands.suite.is_checkout", lambda: True)
    monkeypatch.setattr("experiments.output.report.page._figures", lambda *_: [])
    lsoc("suite", "freeze", "towns", "--jobs", 1)
    lsoc("suite", "store", "towns", "rule", "--jobs", 1)
    page = browser.new_context(offline=True).new_page()

    def notes_of_report():
        lsoc("evaluate", "none", "--suite", "towns", "--jobs", 1, "--out", "out")
        page.goto(Path("out/report.html").resolve().as_uri())
        page.wait_for_selector("#status:has-text('Hottest')")
        return page.text_content("#notes")

    notes = notes_of_report()
    assert "was not run now" in notes and "replayed here" not in notes
    assert set(page.locator("#policy option").all_text_contents()) == {"rule (stored)", "none"}
    page.select_option("#policy", label="rule (stored)")
    page.select_option("#scenario", index=0)
    row = next(row for row in rows_of("out/episodes.csv") if row["policy"] == "rule")
    dollars = re.search(r"\$([\d,]+)", page.text_content("#name"))[1].replace(",", "")
    assert float(dollars) == pytest.approx(-float(row["F"]), abs=36)

    path = files.DATA / "towns" / "rows" / "rule.json"
    stored = json.loads(path.read_text())
    for name, dollars in [("F", -1e6), ("lost_load_usd", 1e6)]:
        stored["episodes"][0][stored["columns"].index(name)] += dollars
    path.write_text(json.dumps(stored))
    assert "the actions of rule (stored) do not give its costs" in notes_of_report()


@pytest.mark.parametrize(("limit_c", "low_c"), [(160, 100), (100, 80)])
def test_events_map_has_a_colour_scale_and_no_landmarks(limit_c, low_c):
    def drawn(task, **settings):
        env = gymnasium.make(task, **settings).unwrapped
        observation, problem = env.reset(seed=0)[0], env.problem
        nothing = np.zeros(len(problem.network.radial.branch), bool)
        levels = np.zeros(len(problem.contracts.load))
        out = np.zeros(len(problem.grid.feeders.name), bool)
        return render.map_figure(problem, out, levels, nothing, "", observation).axes

    city, bar = drawn("lsoc/EventSmall-v1", heat={"limit_c": limit_c})
    assert bar.get_ylim() == (low_c, limit_c) and "°C" in bar.get_ylabel() and not city.texts
    [city] = drawn("lsoc/Small-v0")
    assert [text.get_text() for text in city.texts] == ["A", "B", "C"]
