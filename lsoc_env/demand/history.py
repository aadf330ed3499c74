"""Hourly load series."""

from dataclasses import dataclass, field

import numpy as np

from lsoc_env.base.arrays import Array, Record

HOUR = np.timedelta64(60, "m")


@dataclass(frozen=True)
class History(Record):
    """Consecutive hours without gaps. `notes` tells what was assumed or filled on reading."""

    time: Array  # (hours,) the local clock at each hour's beginning, datetime64[m]
    offset_minutes: Array | None  # (hours,) from UTC, where the source tells
    names: Array  # (series,)
    kw: Array  # (hours, series)
    notes: tuple[str, ...] = field(default=(), compare=False)
    source: str = field(default="history", compare=False)

    def stamps(self) -> list[str]:
        """The hours in ISO 8601."""
        clock = np.datetime_as_string(self.time, "s").tolist()
        if self.offset_minutes is None:
            return list(clock)
        return [
            f"{text}{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
            for text, minutes in zip(clock, self.offset_minutes.tolist(), strict=True)
        ]


def hour_of_day(time: Array) -> Array:
    return np.asarray((time - time.astype("datetime64[D]")) // HOUR)


def weekday(time: Array) -> Array:
    """0 for Monday."""
    return np.asarray((time.astype("datetime64[D]").astype(int) + 3) % 7)
