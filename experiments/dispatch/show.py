"""A plan in the terminal, and its AC check as rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.dispatch.ac_check import Supply, model_name, rated_mains
from experiments.dispatch.clock import Clock
from experiments.dispatch.notices import NOW, PLANNED, SENT
from experiments.dispatch.orders import COLUMNS as ORDER_COLUMNS
from experiments.dispatch.planner import REVISED, Plan, Round
from experiments.output.terminal import note, number, say, show_table
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.model.problem import Problem

ROWS_SHOWN = 20
MOST_NAMED = 5


def check_rows(plan: Plan, attempt: Round, clock: Clock) -> list[dict[str, object]]:
    ac, dc, voltage, mains = attempt.check
    grid, branch = attempt.problem.grid, attempt.problem.network.radial.branch
    rows: list[dict[str, object]] = []
    supply = Supply.of(attempt.problem, attempt.trajectory.more_kw)
    dark, main_names = supply.is_dark, grid.branches.name[rated_mains(grid)]
    for hour, diverged in enumerate(attempt.check.diverged.tolist()):
        found = {
            "ac_overload": attempt.check.overload[hour],
            "components_over": int((ac[hour] > 1).sum()),
            "max_loading_pct": 100 * ac[hour].max(),
            "most_loaded": str(grid.branches.name[branch[ac[hour].argmax()]]),
            "min_voltage_pu": voltage[hour, 0],
            "max_voltage_pu": voltage[hour, 1],
            "max_dc_error_pct": 100 * np.abs(ac[hour] - dc[hour]).max(),
        }
        if attempt.problem.heat:
            dc_c, ac_c = (hot_c[hour] for hot_c in attempt.hot_spots())
            found |= {"max_hot_spot_dc_c": dc_c.max(), "max_hot_spot_ac_c": ac_c.max()}
            found["hottest"] = str(grid.branches.name[branch[ac_c.argmax()]])
        if len(main_names):
            found["mains_over"] = int((mains[hour] > 1).sum())
            found["max_main_loading_pct"] = 100 * mains[hour].max()
            found["most_loaded_main"] = str(main_names[mains[hour].argmax()])
        unsupplied_kw = supply.unsupplied_kw[hour]
        rows.append(
            {
                "round": attempt.name,
                "chosen": "yes" if attempt is plan.chosen else "no",
                "timestamp": clock.stamp(hour),
                "converged": "no" if diverged else "yes",
                **(dict.fromkeys(found) if diverged or dark[hour] else found),
                "unsupplied_kw": unsupplied_kw.sum(),
                "unsupplied_loads": "; ".join(grid.loads.name[unsupplied_kw > 0]),
            }
        )
    return rows


def _short(*stamps: str) -> list[str]:
    return [stamp[5:16].replace("T", " ") for stamp in stamps]


def _show_by_status(
    titles: dict[str, str], header: list[str], rows: list[list[Any]], left: Sequence[int]
) -> None:
    """A table for each status, with which a row begins. Only that for now is never cut short."""
    for status, title in titles.items():
        if of_status := [cells for given, *cells in rows if given == status]:
            shown = of_status if status == NOW else of_status[:ROWS_SHOWN]
            show_table(title, header, shown, left=left)
            if len(of_status) > len(shown):
                say(f"and {len(of_status) - len(shown)} more")
        elif status == NOW:
            say(f"\n{title}: none")


def show_notices(plan: Plan, problem: Problem, clock: Clock) -> None:
    titles = {
        NOW: f"Notices to send now, {clock.stamp(0)}",
        PLANNED: "Planned after them",
        SENT: "Given before",
    }
    rows = [
        [status, name, f"{level:.0%}", *_short(*stamps), number(value, 0), relieves]
        for status, name, level, *stamps, value, relieves in (
            notice.cells(problem, clock) for notice in plan.notices
        )
    ]
    header = ["customer", "level", "notify by", "from", "until", "value", "relieves"]
    _show_by_status(titles, header, rows, left=(0, 6))
    if values := [notice.value for notice in plan.notices if notice.status != SENT]:
        say(f"\nTogether, the new notices have an expected value of {number(plan.value, 0)}")
    if below := sum(value <= -0.5 for value in values):
        note(
            f"{below} notice(s) have a value below 0 beside all the others. The policy planned "
            "them from its own, rougher view of the failures to come. They are the first "
            "to do without, and the next call decides the planned ones anew"
        )
    if plan.chosen.name == REVISED:
        note("the policy's plan is worth less than no notice, so those that lose are left out")


def show_check(plan: Plan, clock: Clock) -> None:
    supply = Supply.of(plan.chosen.problem, plan.chosen.trajectory.more_kw)
    rows, lit = [], ~supply.is_dark
    for attempt in plan.rounds:
        check, solved = attempt.check, ~attempt.check.diverged
        name = attempt.name + " (chosen)" * (attempt is plan.chosen)
        cells = [name, f"{solved.sum()} of {len(solved)}"]
        if (solved := solved & lit).any():
            ac, dc, voltage, mains = (part[solved] for part in check)
            cells += [number(check.overload[solved].sum(), 2), str((ac > 1).any(0).sum())]
            cells += [str(check.missed(attempt.problem).any(0).sum()), f"{ac.max():.0%}"]
            cells += [f"{voltage.min():.3f}-{voltage.max():.3f}", f"{np.abs(ac - dc).max():.0%}"]
            cells += [str((mains > 1).any(0).sum()), f"{mains.max():.0%}"] if mains.size else []
        rows.append(cells)
    problem, model = plan.chosen.problem, model_name(plan.chosen.problem)
    header = ["round", "hours solved", "overload", "over", f"{model} missed", "peak"]
    header += ["voltage pu", f"{model} error"]
    header += ["mains over", "mains' peak"] if plan.chosen.check.mains.size else []
    measure = "current" if problem.is_ac else "apparent power"
    show_table(f"AC check: {measure} against ratings", header, rows)
    _warn_of_mains(plan.chosen)
    _warn_of_supply(supply, plan.chosen.problem.grid.loads.name, clock)
    if diverged := np.flatnonzero(plan.chosen.check.diverged).tolist():
        note(
            f"AC did not converge at {listing(map(clock.stamp, diverged), 3)}: the plan is "
            "unchecked there, and the grid may be near voltage collapse",
            "warning",
        )


def _warn_of_mains(chosen: Round) -> None:
    grid, peak = chosen.problem.grid, np.nan_to_num(chosen.check.mains).max(0)
    if len(over := np.argsort(-peak, kind="stable")[: (peak > 1).sum()]):
        names = grid.branches.name[rated_mains(grid)]
        worst = listing((f"{names[at]} ({peak[at]:.0%})" for at in over), MOST_NAMED)
        note(
            f"{len(over)} secondary main(s) are over their rating, which the plan does not try to "
            f"relieve: {worst}",
            "warning",
        )


def _warn_of_supply(supply: Supply, names: Array, clock: Clock) -> None:
    def customers(kwh: Array) -> str:
        largest = np.argsort(-kwh, kind="stable")[: (kwh > 0).sum()]
        return listing((f"{names[at]} ({kwh[at]:,.0f} kWh)" for at in largest), MOST_NAMED)

    by_hour = supply.unsupplied_kw.sum(1)
    if by_hour.any():
        hour = int(by_hour.argmax())
        note(
            f"{by_hour[hour]:,.0f} kW, {by_hour[hour] / supply.demand_kw[hour].sum():.0%} of the "
            f"load, has no supply at {clock.stamp(hour)}, and {by_hour.sum():,.0f} kWh in all: "
            f"{customers(supply.unsupplied_kw.sum(0))}; the check covers only what is left",
            "warning",
        )
    islanded = (supply.is_cut_off * supply.demand_kw - supply.unsupplied_kw).clip(min=0).sum(0)
    if (islanded := islanded.round()).any():
        note(f"cut off from the grid, and supplied by sources: {customers(islanded)}")


def show_orders(rows: list[list[Any]], clock: Clock) -> None:
    titles = {NOW: f"Orders now, {clock.stamp(0)}", PLANNED: "Planned orders"}
    header = [name.replace("_kw", " kW") for name in ORDER_COLUMNS[1:]]
    rows = [[*cells, number(kw, 0), *_short(start, end)] for *cells, kw, start, end in rows]
    _show_by_status(titles, header, rows, left=range(4))


def hot_spot_rows(plan: Plan, clock: Clock) -> list[dict[str, Any]]:
    """Each transformer's peak, hottest first. An hour in which AC diverged counts with DC's."""
    problem, (dc_c, ac_c) = plan.chosen.problem, plan.chosen.hot_spots()
    names = problem.grid.branches.name[problem.network.radial.transformers].tolist()
    idle_c = plan.rounds[0].hot_spots()[1].max(0)
    return [
        {
            "transformer": names[at],
            "peak_at": clock.stamp(int(ac_c[:, at].argmax())),
            "hot_spot_dc_c": dc_c[:, at].max(),
            "hot_spot_ac_c": ac_c[:, at].max(),
            "with_nothing_new_ac_c": idle_c[at],
        }
        for at in np.argsort(-ac_c.max(0), kind="stable")
    ]


def show_hot_spots(rows: list[dict[str, Any]], problem: Problem) -> None:
    assert problem.heat is not None
    limit_c = problem.heat.settings.limit_c
    cells = [
        [name, *_short(at), *(number(c, 0) for c in rest)]
        for name, at, *rest in map(dict.values, rows)
    ]
    header = ["transformer", "peak at", model_name(problem), "AC", "AC with nothing new"]
    show_table("Hot spots expected, °C", header, cells[: ROWS_SHOWN // 2])
    if over := [row["transformer"] for row in rows if row["hot_spot_ac_c"] > limit_c + 0.5]:
        note(
            f"load must be dropped to keep these within {limit_c:g} °C: {listing(over)}", "warning"
        )
