"""Keep the published suites and their stored rows. To play on one, see `lsoc evaluate --suite`."""

import argparse
import contextlib
import json
import shlex
from pathlib import Path
from typing import Any

from joblib import effective_n_jobs

from experiments.commands import flags
from experiments.output.leaderboard import markdown, ranking_table
from experiments.output.results import system
from experiments.output.terminal import note, number, say
from experiments.scoring.catalogue import SUITES
from experiments.scoring.evaluation import Entry
from experiments.scoring.leaderboard import entry_of
from experiments.scoring.parallel import workers
from experiments.suites import files
from experiments.suites.board import suite_rows
from experiments.suites.replay import replay
from experiments.suites.rows import LABEL, shipped, stored_rows
from experiments.suites.store import is_checkout, store
from experiments.suites.suite import Suite, freeze
from lsoc_env.base.errors import InputError
from policies.registry import OPTIONS

EXAMPLE = "lsoc suite store event-v1-quick my_agent.py:make --label mine --rows my-rows"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def add(action: Any, summary: str) -> argparse.ArgumentParser:
        name = action.__name__.strip("_")
        added = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument("suite", choices=SUITES)
        added.set_defaults(action=action)
        return added

    storing = add(_store, "play policies, and keep a row for each; run it again to resume")
    storing.add_argument("policy", nargs="+", help="as for lsoc evaluate")
    storing.add_argument("--label", help="the row's name, for one policy (the policy's own)")
    storing.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="for one policy, such as seed=1; may be repeated",
    )
    flags.add_path(storing, "--rows", "DIR", "where to write (in a checkout, the package's own)")
    flags.add_worker_flags(storing)
    flags.add_time_limit(storing)
    flags.add_rows(add(_table, "print the stored rows as a Markdown table"))
    flags.add_rows(
        add(_check, "replay the actions that each stored row holds, to find a stale one")
    )
    freezing = add(_freeze, "screen the suite's pool anew, and write its episodes")
    flags.add_path(freezing, "--out", "FILE", "(in a checkout, its own file)")
    flags.add_worker_flags(freezing)


def run(args: argparse.Namespace) -> int:
    return int(args.action(args) or 0)


def _option(text: str) -> tuple[str, Any]:
    """The value is JSON, or else text."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not like seed=1")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value


def _in_package(path: Path, flag: str) -> Path:
    if not is_checkout():
        raise InputError(f"an installed package's own data is not to be changed; give {flag}")
    return path


def _entry(policy: str, label: str | None, given: dict[str, Any]) -> Entry:
    entry = entry_of(label or policy, policy, {}, **given)
    if policy in OPTIONS and not given and label in (None, policy):
        return entry
    if label is None:
        raise InputError(f"{policy}: a file, or a baseline with options, needs a --label")
    if label in OPTIONS:
        raise InputError(f"--label: {label} is kept for that baseline with its own options")
    if not LABEL.fullmatch(label):
        raise InputError(f"--label: {label!r} is not up to 60 letters, digits and . _ + -")
    return entry


def _store(args: argparse.Namespace) -> int:
    names, options = list(dict.fromkeys(args.policy)), dict(args.option)
    if len(names) > 1 and (args.label or options):
        raise InputError("--label and --option are for one policy at a time")
    entries = [_entry(name, args.label, options) for name in names]
    suite, failed = Suite.load(args.suite), False
    flags.prepare_folder(folder := args.rows or _in_package(shipped(suite), "--rows DIR"))
    words = ["--label", args.label] * bool(args.label)
    for key, value in options.items():
        words += ["--option", f"{key}={json.dumps(value)}"]
    with workers(args.jobs, args.cluster, args.time_limit):
        for name, entry in zip(names, entries, strict=True):
            command = shlex.join(["lsoc", "suite", "store", suite.name, name, *words])
            made_by = {"command": command, "jobs": effective_n_jobs(None), "versions": system()}
            row = store(suite, entry, folder, made_by)
            if row.error:
                failed = True
                note(f"policy {entry.label} failed {row.error}", "error")
            else:
                cost = number(-float(suite.design.mean(row.f)) / 1000, 0)
                say(f"{entry.label} costs {cost} thousand dollars: {folder / entry.label}.json")
    return int(failed)


def _table(args: argparse.Namespace) -> None:
    suite = Suite.load(args.suite)
    _, rows = suite_rows(suite.design, [], stored_rows(suite, args.rows))
    say(markdown(ranking_table(suite.title, rows, suite.design, costs=True)))


def _check(args: argparse.Namespace) -> int:
    suite, stale = Suite.load(args.suite), False
    stored = stored_rows(suite, args.rows)
    reach = 1 + max(len(row.other_actions) for row in stored)
    cities = list(map(suite.city, list(dict(suite.episodes))[:reach]))
    for row in stored:
        fault, covered = replay(suite, cities, row)
        if fault:
            stale = True
            note(f"{row.entry.label} is stale: {fault}", "error")
        else:
            say(f"{row.entry.label}: {covered} are as stored")
    return int(stale)


def _freeze(args: argparse.Namespace) -> None:
    out = args.out or _in_package(files.DATA / args.suite / "suite.json", "--out FILE")
    if out.is_dir():
        raise InputError(f"{out}: is a folder; give the name of a file")
    flags.prepare_folder(out.parent)
    published = None
    with contextlib.suppress(InputError, FileNotFoundError):  # a new suite, or a new version
        published = Suite.load(args.suite).episodes
    with workers(args.jobs, args.cluster):
        freeze(args.suite, out)
    say(f"The suite is in {out}")
    if published and published != Suite.load(args.suite, out).episodes:
        note(
            "warning: these are not the published episodes, and the stored rows are not theirs. "
            "The screen has changed, or this machine rounds it differently."
        )
