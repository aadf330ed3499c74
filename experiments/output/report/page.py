"""Putting the page together. All that it shows reaches it as JSON, and is set as text."""

import base64
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.output.report.event import hourly_parts, packed, resource_sites
from experiments.output.tables import Table, latex
from experiments.scoring.evaluation import Result, Row
from experiments.scoring.scores import Trace, replay
from lsoc_env import render
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.engine.settlement import PENALTY
from lsoc_env.grid.defaults import feeder_centres
from lsoc_env.grid.model import SUPPLY
from lsoc_env.model.failures import describe_path
from lsoc_env.model.problem import Problem

SCENARIOS_SHOWN, EVENTS_SHOWN = 50, 10  # and each policy's worst
REPLAY_ERROR = 1e-3  # of an episode's cost; more than that is not put down to rounding


class Charts(NamedTuple):
    """What the charts show, which may span several cities."""

    results: list[Result]
    weight: Array | None  # of each episode, where they are a sample
    ranking: list[Row]  # where the reward is in dollars: a leaderboard's rows for the results
    points: list[Row]  # F or cost by policy, protocol, case and swept value


class Content(NamedTuple):
    """`draws`, `probability` and `results` are those of the one city that the map shows."""

    title: str
    notes: list[str]
    tables: list[Table]
    problem: Problem
    draws: Array
    probability: Array | None  # None for equally likely episodes
    results: list[Result]
    charts: Charts


def write_report(folder: Path, content: Content) -> None:
    problem, results = content.problem, content.results
    worst = [int(result.f.argmin()) for result in results]
    count = EVENTS_SHOWN if problem.parts else SCENARIOS_SHOWN
    shown = np.unique([*range(min(count, len(content.draws))), *worst])
    opening = int(np.searchsorted(shown, worst[0]))
    runs, first, notes = [], None, list(content.notes)
    for result in results:
        trace = replay(problem, content.draws[shown], result.actions[shown])
        first = first or trace
        if result.stored and not np.allclose(trace.rewards.sum(1), result.f[shown], REPLAY_ERROR):
            notes.append(
                f"warning: the actions of {result.entry.label} do not give its costs when they are "
                "replayed here, so its map and timeline differ from the tables."
            )
        more = hourly_parts(problem, trace, result.actions[shown]) if problem.parts else {}
        runs.append(_run(problem, result, trace) | more)
    assert first is not None
    badness = -first.rewards if problem.dollars else first.totals[..., PENALTY]
    hour = int(badness[opening].argmax())
    data = {
        "title": content.title,
        "notes": notes,
        "tables": [table._asdict() for table in content.tables],
        "figures": _figures(folder / "figures", content, first, opening, hour),
        "colours": render.COLOURS,
        "grid": _grid(problem),
        "parts": resource_sites(problem),
        "dollars": bool(problem.dollars),
        "hours": problem.hours,
        "scenarios": [
            {
                "number": int(number) + 1,
                "failures": _failures(problem, path),
                "probability": None if content.probability is None else content.probability[number],
            }
            for number, path in zip(shown, first.out, strict=True)
        ],
        "opening": {"scenario": opening, "hour": hour},
        "runs": runs,
    }
    here = Path(__file__).parent
    page, *scripts = ((here / n).read_text("utf-8") for n in ("page.html", "page.js", "event.js"))
    # With no "<" in the JSON, no name can close the element that holds it.
    escaped = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = page.replace("/* script */", "\n".join(scripts)).replace("/* data */", escaped)
    (folder / "report.html").write_text(page, "utf-8")
    (folder / "tables.tex").write_text(latex(content.tables), "utf-8")


def _failures(problem: Problem, path: Array) -> str:
    """Those that every policy meets."""
    if problem.failures_are_fixed:
        return describe_path(problem.grid, path)
    return f"{listing(problem.grid.feeders.name[path[0]]) or 'no feeder'} out at the start"


def _name(problem: Problem, result: Result) -> str:
    """In dollars closed loop is the rule, and goes unsaid."""
    entry = result.entry
    is_usual = problem.dollars and entry.protocol == "closed-loop"
    return entry.label if is_usual else f"{entry.label} ({entry.protocol})"


def _run(problem: Problem, result: Result, trace: Trace) -> dict[str, Any]:
    return {
        "name": _name(problem, result),
        "out": packed(trace.out),
        "levels": packed(np.ceil(100 * trace.levels - 1e-9)),
        "over": packed(np.packbits(trace.over, axis=-1)),
        "reward": trace.rewards.round().astype(int).tolist(),
    }


def _grid(problem: Problem) -> dict[str, Any]:
    """Places are scaled into a unit square, from the top left."""
    grid, contracts, branches = problem.grid, problem.contracts, problem.grid.branches
    drawn = grid.feeders.kind != SUPPLY
    used = grid.buses.xy[np.r_[branches.start[drawn], branches.end[drawn], grid.loads.bus]]
    middle, size = (used.min(0) + used.max(0)) / 2, max(np.ptp(used, axis=0).max(), 1e-12)

    links = np.c_[branches.start, branches.end, grid.feeders.kind, grid.feeders.of_branch]

    def placed(xy: Array) -> Any:
        return (0.5 + (xy - middle) / size * [1, -1]).round(4).tolist()

    return {
        "xy": placed(grid.buses.xy),
        "branches": links.tolist(),
        "components": problem.network.radial.branch.tolist(),
        "transformers": grid.branches.name[problem.network.radial.transformers].tolist(),
        "feeders": grid.feeders.name.tolist(),
        "landmarks": render.landmarks(problem),
        "centres": placed(feeder_centres(grid)),
        "loadBus": grid.loads.bus.tolist(),
        "loadName": grid.loads.name.tolist(),
        "curtailable": contracts.load.tolist(),
        "notice": contracts.notice_hours.tolist(),
    }


def _figures(
    folder: Path, content: Content, trace: Trace, scenario: int, hour: int
) -> list[dict[str, str]]:
    """Save the figures, and return those that the page does not draw itself."""
    import matplotlib

    from experiments.output.report import cost_figures, figures

    folder.mkdir()
    problem, embedded = content.problem, []
    title = f"{_name(problem, content.results[0])}, {_failures(problem, trace.out[scenario])}"
    now = trace.out[scenario, hour], trace.levels[scenario, hour], trace.over[scenario, hour]
    part_state = {name: values[scenario, hour] for name, values in trace.part_state.items()}
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # names in scripts that the font lacks
        drawn: list[tuple[str, str, Any]] = [
            ("map", "", render.map_figure(problem, *now, f"{title}, hour {hour}", part_state)),
            ("timeline", "", figures.timeline(problem, trace.levels[scenario], title)),
        ]
        results, weight, ranking, points = content.charts
        if ranking and weight is not None:
            spread = cost_figures.exceedance(results, weight)
            drawn += [
                ("costs", "Mean costs, with 95% intervals", cost_figures.ranking(ranking)),
                ("spread", "How often an episode costs more", spread),
                ("tradeoff", "Mean cost against the worst tenth", figures.tradeoff(points)),
                ("sweep", "Mean cost over each sweep", figures.sweeps(points)),
            ]
        else:
            drawn += [
                ("spread", "F over the scenarios", figures.spread(results, weight)),
                ("tradeoff", "Average against worst F", figures.tradeoff(points)),
                ("sweep", "F over each sweep", figures.sweeps(points)),
            ]
        calibrations = figures.convergence(content.results)
        drawn.append(("convergence", "Convergence of the calibrations", calibrations))
        for name, heading, figure in drawn:
            if figure is not None:
                figure.savefig(folder / f"{name}.png", dpi=140)
                figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
                if heading:
                    png = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
                    embedded.append({"title": heading, "png": png})
    return embedded
