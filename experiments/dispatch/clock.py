"""Between the hours of a plan and time stamps, across clock changes."""

from datetime import datetime, timedelta, timezone

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.demand.build import row_at
from lsoc_env.demand.history import History
from lsoc_env.tables.stamps import Stamps


class Clock:
    """Hour 0 begins at the local time `start`. Offsets from UTC come from the history, if any."""

    def __init__(self, start: np.datetime64, history: History | None) -> None:
        self._start: datetime = start.astype("datetime64[s]").item()
        self._offsets = None if history is None else history.offset_minutes
        self._row = 0 if history is None else row_at(history, self._start)

    def _offset(self, hour: int) -> timedelta:
        if self._offsets is None:
            return timedelta()
        return timedelta(minutes=int(self._offsets.take(self._row + hour, mode="clip")))

    def stamp(self, hour: int) -> str:
        local = self._start + timedelta(hours=int(hour)) + self._offset(hour) - self._offset(0)
        if self._offsets is not None:
            local = local.replace(tzinfo=timezone(self._offset(hour)))
        return local.isoformat(timespec="minutes")

    def hours(self, stamps: Stamps) -> Array:
        """How long after hour 0 these are, not rounded."""
        seconds = stamps.seconds - np.datetime64(self._start, "s").astype(int)
        if stamps.offset is not None and self._offsets is not None:
            seconds = seconds - stamps.offset + self._offset(0).total_seconds()
        return np.asarray(seconds / 3600)
