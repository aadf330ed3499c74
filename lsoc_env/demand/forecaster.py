"""Damped-trend exponential smoothing with multiplicative calendar factors.

Hour factors are kept apart for working days and other days. Day factors are kept for working days,
each day of the weekend, and holidays. `_smooth` has the equations.
"""

from itertools import product

import numpy as np

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.base.errors import InputError, unknown
from lsoc_env.demand.history import HOUR, History, hour_of_day, weekday

WARM_UP_HOURS = 7 * 24  # these set the first factors
MIN_HISTORY_HOURS = 14 * 24
FITTED_HOURS = 120 * 24  # older hours no longer matter

_TRIED = (
    [0.01, 0.04, 0.15, 0.5],  # the smoothing of the level
    [0, 0.05],  # of the trend
    [0.03, 0.1, 0.25],  # of the hour factors
    [0.005, 0.02],  # of the day factors
    [0.8],  # damping
    [0.9, 0.97, 0.99],  # the persistence of the error
)
_CANDIDATES = np.array(list(product(*_TRIED)))


def day_types(time: Array, place: str) -> Array:
    """0 for a working day, 1 and 2 for the weekend's days, 3 for a public holiday.

    `place` is a country's code, with a region as in US-NY, or "none".
    """
    weekend, days_off, days = [5, 6], [], time.astype("datetime64[D]")
    if place.lower() != "none":
        import holidays

        country, _, region = place.strip().upper().replace("_", "-").partition("-")
        regions = holidays.list_supported_countries().get(country)
        if regions is None:
            raise InputError(
                f"holidays: {place!r} is no country code such as US or DE-BY, or 'none'"
            )
        if region and region not in (known := {code.upper(): code for code in regions}):
            raise InputError(f"holidays: {unknown(f'region of {country}', region, regions)}")
        years = range(days.min().item().year, days.max().item().year + 1)
        calendar = holidays.country_holidays(country, known[region] if region else None, years)
        weekend, days_off = sorted(calendar.weekend), list(calendar)
    types = np.isin(weekday(time), weekend) * (1 + (weekday(time) == weekend[-1]))
    types[np.isin(days, np.array(days_off, "datetime64[D]"))] = 3
    return np.asarray(types)


def forecast(history: History, origin: int, hours: int, country: str = "US") -> Array:
    """(hours, series) from the row `origin` on, using the rows before it alone.

    The smoothing constants are those with the least error on the earlier total.
    """
    if origin < MIN_HISTORY_HOURS:
        raise InputError(
            f"a forecast needs {MIN_HISTORY_HOURS // 24} days of history before it, "
            f"and there are {origin / 24:.1f}"
        )
    first = max(0, origin - FITTED_HOURS)
    time = np.r_[history.time[first:origin], clock(history, origin, hours)]
    calendar = hour_of_day(time), day_types(time, country)
    past = history.kw[first:origin]
    total = past.sum(axis=1)
    errors = [_smooth(total, *calendar, constants, 4)[1] for constants in _CANDIDATES]
    best = _CANDIDATES[np.argmin(errors)]
    return np.column_stack([_smooth(series.copy(), *calendar, best, 0)[0] for series in past.T])


def clock(history: History, origin: int, hours: int) -> Array:
    """The local times of the hours from the row `origin` on, past the history's end too."""
    rows = origin + np.arange(hours)
    known = rows.clip(max=len(history.time) - 1)
    return np.asarray(history.time[known] + (rows - known) * HOUR)


@kernel
def _smooth(
    kw: Array, hour: Array, day_type: Array, constants: Array, score_every: int
) -> tuple[Array, float]:
    """Filter one series; `hour` and `day_type` run on past it, over the hours to forecast.

    Each reading, `value`, updates the state in this order:

        expected    = level + damping · trend
        level       = expected + alpha · (value / (hour_factor · day_factor) − expected)
        trend       = damping · trend + beta · (level − expected)
        ratio       = value / (level · hour_factor · day_factor)
        hour_factor = hour_factor · (1 + gamma · (ratio − 1))
        day_factor  = day_factor · (1 + delta · (ratio − 1)), but 1 for working days
        residual    = value / (level · hour_factor · day_factor) − 1

    The factors are those of the reading's hour and day. A reading counts as at least `floor`, and
    as at most three times what it is compared with. The forecast for k hours after the last is

        max(level + Σ_{i=1..k} damping^i · trend, 0) · hour_factor · day_factor
            · (1 + persistence^k · residual)

    Returns the forecast, and the absolute error of like forecasts made every few hours before.
    """
    alpha, beta, gamma, delta = constants[0], constants[1], constants[2], constants[3]
    damping, persistence = constants[4], constants[5]
    n_past, n_ahead = len(kw), len(hour) - len(kw)
    floor = 0.02 * np.abs(kw).mean() + 1e-9  # keeps ratios finite through zero readings
    level, trend, residual, score = max(kw[:WARM_UP_HOURS].mean(), floor), 0.0, 0.0, 0.0
    hour_factor, count, day_factor = np.zeros((2, 24)), np.full((2, 24), 1e-9), np.ones(4)
    for t in range(WARM_UP_HOURS):
        hour_factor[min(day_type[t], 1), hour[t]] += max(kw[t], floor) / level
        count[min(day_type[t], 1), hour[t]] += 1
    for day_off in range(2):
        for h in range(24):
            hour_factor[day_off, h] = (hour_factor[day_off, h] + 1e-9) / count[day_off, h]

    ahead = np.zeros(n_ahead)
    for t in range(n_past + 1):
        scored = score_every > 0 and t % score_every == 0 and WARM_UP_HOURS <= t <= n_past - n_ahead
        if scored or t == n_past:
            level_ahead, trend_ahead, residual_ahead = level, trend, residual
            for h in range(n_ahead):
                trend_ahead, residual_ahead = trend_ahead * damping, residual_ahead * persistence
                level_ahead += trend_ahead
                day = day_type[t + h]
                seasonal = max(level_ahead, 0.0) * hour_factor[min(day, 1), hour[t + h]]
                ahead[h] = seasonal * day_factor[day] * (1 + residual_ahead)
                if scored:
                    score += abs(ahead[h] - kw[t + h])
        if t < n_past:
            day, slot, value = day_type[t], (min(day_type[t], 1), hour[t]), max(kw[t], floor)
            expected = max(level + damping * trend, floor)
            factor = hour_factor[slot] * day_factor[day]
            level = expected + alpha * (min(value / factor, 3 * expected) - expected)
            trend = damping * trend + beta * (level - expected)
            ratio = min(value / (level * factor), 3.0)
            hour_factor[slot] *= 1 + gamma * (ratio - 1)
            day_factor[day] *= 1 + delta * (ratio - 1) * (day > 0)
            residual = min(value / (level * hour_factor[slot] * day_factor[day]), 3.0) - 1
    return ahead, score
