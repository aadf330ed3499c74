from dataclasses import replace

import numpy as np
import pytest

from lsoc_env import InputError, load_grid, make_problem, read_history
from lsoc_env.demand.forecaster import day_types, forecast
from lsoc_env.demand.history import hour_of_day, weekday
from lsoc_env.demand.synthetic import synthetic_history
from lsoc_env.model.draws import draw_episode
from lsoc_env.model.state import initial_state
from tests.cases import series


def test_nyc_summer_forecasts_err_under_four_and_a_half_percent(data):
    history = read_history(data / "loads" / "nyc_hourly_2010.csv")
    summer = (history.time >= np.datetime64("2010-06")) & (history.time < np.datetime64("2010-09"))
    origins = np.flatnonzero(summer & (hour_of_day(history.time) == 8))
    errors = [forecast(history, row, 15) / history.kw[row : row + 15] - 1 for row in origins]
    assert len(origins) == 92 and np.abs(errors).mean() < 0.045


def test_a_forecast_uses_earlier_data_only():
    history = synthetic_history()
    spoilt = replace(
        history, kw=np.where(np.arange(len(history.kw))[:, None] < 1000, history.kw, 1)
    )
    assert (forecast(history, 1000, 15) == forecast(spoilt, 1000, 15)).all()


def test_calendar_factors_are_learned_and_holidays_are_days_off():
    time = series([0] * 24 * 36).time
    days_off = (weekday(time) >= 5) | (time.astype("datetime64[D]") == np.datetime64("2010-07-05"))
    history = series(np.where(days_off, 60, 100 + 30 * np.sin(hour_of_day(time) / 4)))
    for day in (30, 32, 34):  # a Thursday, a Saturday, and the Monday kept for Independence Day
        assert forecast(history, 24 * day, 24) == pytest.approx(
            history.kw[24 * day :][:24], rel=0.01
        )
    assert forecast(history, 24 * 34, 24, "none").mean() > 90
    with pytest.raises(InputError, match="14 days"):
        forecast(history, 100, 15)


def test_named_series_are_loads_and_others_are_shapes():
    loads = load_grid("small").loads
    history = series(np.tile([77.0, 5.0, 0.0], (24 * 20, 1)), ["L2", "city", "dead meter"])
    kva = make_problem("Small", history=history, demand={"scale": 2}).demand.forecast_kva[0, 0]
    expected = np.where(loads.name == "L2", 77 / loads.power_factor, loads.kva)
    assert kva == pytest.approx(2 * expected, rel=1e-6)


def test_forecast_errors_have_the_stated_size_and_correlation():
    problem, rng = make_problem("Heatwave"), np.random.default_rng(0)
    draws = np.array([draw_episode(problem, rng) for _ in range(4000)])
    state = initial_state(problem, draws[:, 0])
    later = problem.demand.next_error(state.error, draws["error"][:, 1])
    now, later = state.error @ problem.demand.loadings, later @ problem.demand.loadings
    assert later.std(0) == pytest.approx(0.05, rel=0.06)
    assert np.corrcoef(now[:, 0], later[:, 0])[0, 1] == pytest.approx(0.9, abs=0.02)
    xy = problem.grid.buses.xy[problem.grid.loads.bus]
    by_distance = np.argsort(np.hypot(*(xy - xy[0]).T))
    near, far = (np.corrcoef(now[:, 0], now[:, by_distance[at]])[0, 1] for at in (1, -1))
    assert near > 0.9 and 0.4 < far < 0.65
    assert (
        set(state.day) == set(range(10))
        and state.out.any(0).all()
        and (state.out.sum(1) == 1).all()
    )


def test_holidays_take_a_region_and_a_countrys_own_weekend():
    week = np.datetime64("2021-01-04T12:00") + np.arange(7) * np.timedelta64(1, "D")
    assert day_types(week, "DE").tolist() == day_types(week, "none").tolist() == [0] * 5 + [1, 2]
    assert day_types(week, "de-by").tolist() == [0, 0, 3, 0, 0, 1, 2]  # Epiphany
    assert day_types(week, "IL").tolist() == [0, 0, 0, 0, 1, 2, 0]
    with pytest.raises(InputError, match="unknown region of DE 'XX'"):
        day_types(week, "DE-XX")
