"""Tune a rule by CMA-ES on stratified training episodes. The file written is a policy."""

import argparse
from pathlib import Path

from experiments.commands import flags
from experiments.output.results import system
from experiments.output.terminal import number, say, show_table
from experiments.scoring.parallel import workers
from experiments.scoring.strata import pool_size
from experiments.scoring.tasks import city_seeds, problems_of
from experiments.studies.tuning import DEVIATIONS, POOL_PER_EPISODE, tune
from lsoc_env.base.errors import InputError, check_limit
from lsoc_env.base.storage import write_json
from policies.registry import FORMAT_VERSION

EXAMPLE = "lsoc tune --policy heat-rule --env lsoc/Event-v0 --cities 8 --out mine.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", choices=list(DEVIATIONS), default="rule", help="(rule)")
    flags.add_path(parser, "--out", "FILE.json", "(the policy's name)")
    for name, default, text in [
        ("generations", 24, "of ten or twelve candidates"),
        ("episodes", 24, "for each generation"),
        ("seed", 0, "of the search"),
    ]:
        least, described = min(default, 1), f"{text} ({default})"
        flags.add_count(parser, f"--{name}", described, least, default=default)
    flags.add_count(
        parser, "--pool", f"episodes to screen in each city ({POOL_PER_EPISODE} times --episodes)"
    )
    flags.add_worker_flags(parser)
    flags.add_env_flags(parser, "lsoc/Event-v0")


def run(args: argparse.Namespace) -> None:
    args.out = args.out or Path(f"{args.policy}.json")
    if args.out.suffix != ".json" or args.out.is_dir():
        raise InputError(f"{args.out}: give the name of a .json file")
    flags.keep_inputs(args.out, args.grid)
    check_limit(args.episodes, "scenarios", "--episodes")
    pool = pool_size(args.episodes, args.pool, POOL_PER_EPISODE)
    changes = flags.task_changes(args)
    problems = problems_of(args.env, changes, city_seeds("train", args.cities))
    flags.prepare_folder(args.out.parent)
    made_by = flags.given(args, ["env", "cities", "episodes", "seed"])
    made_by |= {"pool": pool, "settings": changes}
    with workers(args.jobs, args.cluster):
        search = tune(
            args.policy, problems, args.generations, args.episodes, pool, args.seed % 2**32
        )
        for done, (options, gain) in enumerate(search, 1):
            say(f"generation {done} of {args.generations}: F is {number(gain, 0)} over none's")
            content = {"format_version": FORMAT_VERSION, "policy": args.policy, "options": options}
            about = {"made_by": made_by | {"generations": done}, "versions": system()}
            write_json(args.out, content | about)
    show_table("Options", ["option", "value"], options.items())
    say(f"\nThey are in {args.out}; `lsoc evaluate` takes it as a policy")
