"""From readings at any interval to hourly kW without gaps."""

import numpy as np
import pandas as pd

from lsoc_env.base.arrays import Array

SHORT_GAP_HOURS = 3
LEAST_RUN = 4  # equal gaps, from which they are an interval and not missing readings


def intervals(instants: Array, at_end: bool, usual: int) -> Array:
    """The seconds that each of one series' readings stands for. That may change within a file."""
    gaps = np.diff(instants)
    run = np.cumsum(np.diff(gaps, prepend=-1) != 0)
    regular = (np.bincount(run)[run] >= LEAST_RUN) & (gaps <= 3600) if len(gaps) else gaps > 0
    lengths = np.where(regular, gaps, np.nan)
    known = pd.Series(np.insert(lengths, 0 if at_end else len(gaps), np.nan))
    known = known.bfill().ffill() if at_end else known.ffill().bfill()
    return np.asarray(known.fillna(usual).to_numpy(np.int64))


def hourly_means(hour: Array, seconds: Array, kw: Array, n_hours: int) -> tuple[Array, Array]:
    """One series' mean in each hour, NaN for none; and the share that its readings cover.

    mean = Σ seconds · kw / Σ seconds,   covered = Σ seconds / 3600
    """
    covered = np.bincount(hour, seconds / 3600, n_hours)
    total = np.bincount(hour, seconds / 3600 * kw, n_hours)
    return np.divide(total, covered, out=np.full(n_hours, np.nan), where=covered > 0), covered


def fill_gaps(series: Array) -> list[Array]:
    """Fill in place, and return each gap's hours.

    Up to three hours get a straight line; longer gaps the values of a week, or else a day, before.
    """
    known, missing = np.flatnonzero(~np.isnan(series)), np.flatnonzero(np.isnan(series))
    gaps = np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1) if len(missing) else []
    series[missing] = np.interp(missing, known, series[known])
    for gap in gaps:
        back = 168 if gap[0] >= 168 else 24
        for hour in gap if len(gap) > SHORT_GAP_HOURS and gap[0] >= back else []:
            series[hour] = series[hour - back]
    return gaps
