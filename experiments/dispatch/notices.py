"""The table of notices: a plan's output, and the next call's input."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.dispatch.clock import Clock
from lsoc_env.base.arrays import Array
from lsoc_env.base.storage import check_version, write_csv
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State, initial_state
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.stamps import parse_stamps
from lsoc_env.tables.table import Table

FORMAT_VERSION = 1
NOW, PLANNED, SENT = STATUSES = ("now", "planned", "sent")
COLUMNS = ["status", "customer", "level", "notify_by", "from", "until", "value", "relieves"]


@dataclass
class Notice:
    """A change of level. Hours count from now, and a notice of level 0 is a release."""

    status: str
    load: int  # among the curtailable
    level: int  # its index
    start: int
    end: int = 0  # when the next change is planned, or the horizon or the dwell period ends
    before: int = 0  # the level that would go on without it
    value: float = np.nan
    relieves: str = ""

    def cells(self, problem: Problem, clock: Clock) -> list[Any]:
        contracts = problem.contracts
        return [
            self.status,
            str(problem.grid.loads.name[contracts.load[self.load]]),
            float(contracts.levels[self.load, self.level]),
            clock.stamp(self.start - contracts.notice_hours[self.load]),
            clock.stamp(self.start),
            clock.stamp(self.end),
            round(self.value, 2),
            self.relieves,
        ]


def write_notices(path: Path, notices: list[Notice], problem: Problem, clock: Clock) -> None:
    rows = ([*notice.cells(problem, clock), FORMAT_VERSION] for notice in notices)
    write_csv(path, [*COLUMNS, "format_version"], rows)


def read_notices(path: Path, problem: Problem, clock: Clock, form: FileFormat) -> list[Notice]:
    """The notices that were given, by load and time. Rows that were only planned are skipped."""
    required = ["customer", "level", "from"]
    optional = [*(c for c in COLUMNS if c not in required), "format_version"]
    table = Table(path, required, optional, form)
    if not len(table):
        return []
    check_version(int(table.numbers("format_version", 1).max()), FORMAT_VERSION, path)
    contracts = problem.contracts
    customers = problem.grid.loads.name[contracts.load].tolist()
    loads = table.indices("customer", "curtailable load", customers)
    fractions = table.numbers("level")
    starts = clock.hours(parse_stamps(table.texts("from"), form.date_order, table.error))
    statuses = [text.lower() or SENT for text in table.texts("status", required=False)]
    given: list[Notice] = []
    for row in np.lexsort((starts, loads)).tolist():
        load, start = int(loads[row]), starts[row]
        if statuses[row] not in STATUSES:
            raise table.error(row, f"status must be now, planned or sent, not {statuses[row]!r}")
        if statuses[row] == PLANNED:
            continue
        levels = contracts.levels[load, : contracts.n_levels[load]]
        level = int(np.abs(levels - fractions[row]).argmin())
        if abs(levels[level] - fractions[row]) > 1e-6:
            raise table.error(
                row, f"level {fractions[row]:g} is not in the contract: {levels.tolist()}"
            )
        if start % 1:
            raise table.error(row, "from must be on the hour")
        if start > contracts.notice_hours[load]:
            raise table.error(
                row, f"is not due yet at {clock.stamp(0)}; mark it planned, or check --time"
            )
        last = given[-1] if given and given[-1].load == load else None
        if last and last.level == level:
            continue
        if last and start < last.start + contracts.dwell_hours[load, last.level]:
            raise table.error(
                row, "comes before the dwell period of the notice before it has ended"
            )
        given.append(Notice(SENT, load, level, int(start)))
    return given


def state_after(problem: Problem, given: list[Notice]) -> State:
    """The state at hour 0 that these notices, in order of time, have brought about."""
    contracts, state = problem.contracts, initial_state(problem, supposed_draws(problem)[:1])
    for notice in given:
        load = notice.load
        state.notified[0, max(notice.start, 0) :, load] = notice.level
        free_from = notice.start + contracts.dwell_hours[load, notice.level]
        state.locked[0, load] = max(free_from - contracts.notice_hours[load], 0)
    return state


def notices_of(problem: Problem, given: list[Notice], levels: Array) -> list[Notice]:
    """The given notices that still matter, and those that lead on to `levels` (hours, loads)."""
    contracts, found = problem.contracts, []
    for load, planned in enumerate(contracts.nearest(levels).T.tolist()):
        of_load = [notice for notice in given if notice.load == load]
        notice_hours = int(contracts.notice_hours[load])
        for hour in range(notice_hours, len(planned)):
            if planned[hour] != (before := of_load[-1].level if of_load else 0):
                status = NOW if hour == notice_hours else PLANNED
                of_load.append(Notice(status, load, planned[hour], hour, before=before))
        for notice, following in zip(of_load, [*of_load[1:], None], strict=False):
            free_from = notice.start + int(contracts.dwell_hours[load, notice.level])
            notice.end = following.start if following else max(len(planned), free_from)
            if notice.end > 0 and (notice.level or free_from > 0):
                found.append(notice)
    return found
