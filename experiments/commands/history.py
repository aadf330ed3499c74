"""Show how a file of load readings is understood, and write it as hourly kW."""

import argparse
from pathlib import Path

from experiments.commands import flags
from experiments.output.terminal import number, say, show_notes, show_table
from lsoc_env.base.storage import write_csv
from lsoc_env.demand.history import History
from lsoc_env.demand.readings.reader import read_history

EXAMPLE = "lsoc history meters.xlsx --unit kWh --out hourly.csv"
SERIES_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="CSV, xlsx, Parquet or Green Button XML; packed, or a folder"
    )
    flags.add_path(parser, "--out", "FILE.csv", "timestamp, then kW by series")
    flags.add_file_flags(parser)


def read(args: argparse.Namespace) -> History:
    if args.out:
        flags.keep_inputs(args.out, args.file)
    history = read_history(args.file, **flags.file_options(args))
    show_notes(history.notes)
    return history


def write_series(path: Path, series: History) -> None:
    hours = zip(series.stamps(), series.kw.round(6).tolist(), strict=True)
    write_csv(path, ["timestamp", *series.names.tolist()], ([stamp, *kw] for stamp, kw in hours))


def run(args: argparse.Namespace) -> None:
    history = read(args)
    stamps = history.stamps()
    rows = [
        [name, number(kw.min()), number(kw.mean()), number(kw.max()), stamps[kw.argmax()]]
        for name, kw in zip(history.names[:SERIES_SHOWN], history.kw.T, strict=False)
    ]
    title = f"{len(history.names)} series, {len(stamps):,} hours from {stamps[0]} to {stamps[-1]}"
    show_table(title, ["series", "least kW", "mean kW", "peak kW", "peak at"], rows)
    if len(history.names) > SERIES_SHOWN:
        say(f"and {len(history.names) - SERIES_SHOWN} more")
    if args.out:
        write_series(args.out, history)
        say(f"\nHourly kW are in {args.out}")
