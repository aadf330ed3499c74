"""Forecast a load history, and test the method on the days before.

The backtest goes beside the forecast, as NAME.backtest.csv.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.commands import flags
from experiments.commands.history import read, write_series
from experiments.output.terminal import note, say, show_notes, show_table
from experiments.scoring.progress import progress
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit
from lsoc_env.base.storage import staged, write_csv
from lsoc_env.demand.build import row_at, spread_over_loads
from lsoc_env.demand.forecaster import MIN_HISTORY_HOURS, clock, forecast
from lsoc_env.demand.history import History, hour_of_day

EXAMPLE = "lsoc forecast load.csv --time 2010-09-01T08:00 --days 92 --out forecast.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="the history, CSV, xlsx, Parquet or Green Button XML; packed, or a folder",
    )
    flags.add_path(parser, "--out", "FILE.csv", required=True)
    parser.add_argument(
        "--time", type=flags.local_time, help="first hour (the one after the history)"
    )
    flags.add_count(parser, "--hours", "(15)", default=15)
    flags.add_count(parser, "--days", "to backtest (28)", least=0, default=28)
    parser.add_argument(
        "--holidays",
        default="US",
        metavar="COUNTRY",
        help="a code such as DE or US-NY, or none (US)",
    )
    parser.add_argument("--grid", metavar="PATH", help="write a column for each load of this grid")
    flags.add_grid_seed(parser)
    flags.add_file_flags(parser)


def run(args: argparse.Namespace) -> None:
    check_limit(args.hours, "hours", "--hours")
    history = read(args)
    try:
        origin = row_at(history, args.time) if args.time else len(history.time)
        kw = forecast(history, origin, args.hours, args.holidays)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    rows = (origin + np.arange(args.hours)).clip(max=len(history.time) - 1)
    offsets = None if history.offset_minutes is None else history.offset_minutes[rows]
    ahead = History(clock(history, origin, args.hours), offsets, history.names, kw)
    if args.grid:
        grid, seed = flags.open_grid(args), args.grid_seed or 0
        kva, texts = spread_over_loads(grid, history.names, kw, history.kw.max(0), seed)
        ahead = replace(ahead, names=grid.loads.name, kw=kva * grid.loads.power_factor)
        show_notes(texts)

    backtest = _backtest(history, origin, int(hour_of_day(ahead.time[0])), args)
    beside = args.out.with_suffix(".backtest.csv")
    with staged(args.out.parent) as scratch:
        write_series(scratch / args.out.name, ahead)
        header = ["made_at", "timestamp", "series", "forecast_kw", "actual_kw"]
        write_csv(scratch / beside.name, header, backtest)
    say(f"{args.hours} hours from {ahead.stamps()[0]} are in {args.out}; the backtest is {beside}")


def _backtest(
    history: History, origin: int, hour: int, args: argparse.Namespace
) -> list[list[object]]:
    """Forecasts made at the same hour on earlier days, each from the data before it."""
    rows = np.flatnonzero(hour_of_day(history.time) == hour)
    rows = rows[(rows >= MIN_HISTORY_HOURS) & (rows + args.hours <= origin)]
    rows = rows[max(len(rows) - args.days, 0) :]
    if not len(rows):
        note("there are no days to backtest")
        return []
    predicted = np.empty((len(rows), args.hours, len(history.names)))
    with progress("backtesting", len(rows)) as advance:
        for number, row in enumerate(rows.tolist()):
            predicted[number] = forecast(history, row, args.hours, args.holidays)
            advance()
    target = rows[:, None] + np.arange(args.hours)
    _show_errors(history.kw.sum(1), target, predicted.sum(2))
    stamps, names, actual = history.stamps(), history.names.tolist(), history.kw
    return [
        [stamps[rows[day]], stamps[row], names[series], round(value, 3), actual[row, series]]
        for (day, ahead), row in np.ndenumerate(target)
        for series, value in enumerate(predicted[day, ahead])
    ]


def _show_errors(total: Array, rows: Array, predicted: Array) -> None:
    """A mean of ratios would be ruled by the hours that have next to no load."""
    ahead = np.arange(rows.shape[1])
    made = {"this forecast": predicted}
    for name, hours in [("as yesterday", 24), ("as last week", 168)]:
        made[name] = total[rows - hours * (1 + ahead // hours)]
    if size := np.abs(total[rows]).sum():
        errors = [
            [name, f"{np.abs(predicted - total[rows]).sum() / size:.2%}"]
            for name, predicted in made.items()
        ]
        title = f"Absolute error over the total load, on {len(rows)} earlier days"
        show_table(title, ["", "error"], errors)
