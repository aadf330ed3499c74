"""Train a small network that all loads share. Needs the rl extra.

PPO and MaskablePPO train a graph network on Event, and wherever there are sources, budgets or raw
observations. The algorithm hindsight is the one that made the policy `learned`.
DIR gets model.zip, checkpoint.zip and TensorBoard logs.
"""

import argparse
from functools import partial

from experiments.commands import flags
from experiments.output.terminal import say
from experiments.scoring.progress import progress
from experiments.scoring.tasks import city_seeds, problems_of
from lsoc_env.base.errors import InputError, require
from policies.options import Training
from policies.registry import check, make, resolve

EXAMPLE = "lsoc train --env lsoc/Small-v0 --steps 100000 --out runs/small"
VALIDATION_CITIES = 4
GRAPH_DEFAULTS = {"steps": 200_000, "envs": 32, "learning_rate": 0.004}
HINDSIGHT_DEFAULTS = {"steps": 110_000, "envs": 24, "learning_rate": 0.005, "clone": "heat-rule"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_path(parser, "--out", "DIR", required=True)
    algorithms = ["maskable-ppo", "ppo", "hindsight"]
    parser.add_argument("--algorithm", choices=algorithms, help="(maskable-ppo)")
    parser.add_argument("--resume", action="store_true", help="go on from DIR's checkpoint")
    parser.add_argument(
        "--clone", metavar="POLICY", help="start by imitating this policy, such as rh"
    )
    for name, least, text in [
        ("steps", 1, "env steps in all"),
        ("seed", 0, "of the training"),
        ("envs", 2, "stepped together"),
        ("clone_episodes", 1, "to imitate"),
        ("threads", 1, "for torch"),
    ]:
        described = f"{text} ({_defaults(name)})"
        flags.add_count(parser, f"--{name.replace('_', '-')}", described, least)
    parser.add_argument(
        "--learning-rate",
        type=flags.at_least(0, float),
        metavar="X",
        help=f"at the start ({_defaults('learning_rate')})",
    )
    flags.add_env_flags(parser)


def _defaults(name: str) -> str:
    text = str(Training.model_fields[name].default)
    if name in GRAPH_DEFAULTS:
        text += f"; {GRAPH_DEFAULTS[name]} on the graph, {HINDSIGHT_DEFAULTS[name]} for hindsight"
    return text


def run(args: argparse.Namespace) -> None:
    require("sb3_contrib", "rl")
    from policies.learned.checkpoints import Run
    from policies.learned.graph_training import train_graph
    from policies.learned.hindsight.training import train_in_hindsight
    from policies.learned.network import LoadNetwork
    from policies.learned.training import train

    given = flags.given(args, Training.model_fields)
    settings = Training.parse(given, "the flags")
    if settings.clone:
        check(*resolve(settings.clone, {}))
    has_run = (args.out / "checkpoint.zip").exists()
    if args.resume and not has_run:
        raise InputError(f"{args.out}: has no checkpoint to resume")
    if has_run and not args.resume:
        raise InputError(f"{args.out}: holds a run; give --resume or another --out")
    changes = flags.task_changes(args)
    problems = held_out = problems_of(args.env, changes, city_seeds("train", args.cities))
    if args.cities:
        count = min(args.cities, VALIDATION_CITIES)
        held_out = problems_of(args.env, changes, city_seeds("validation", count))
    legs = train
    if settings.algorithm == "hindsight":
        legs, settings = train_in_hindsight, Training.parse(HINDSIGHT_DEFAULTS | given, "the flags")
    elif not LoadNetwork.fits(problems[0]):
        if settings.algorithm == "ppo":
            raise InputError("--algorithm: the graph network always uses the masks")
        legs, settings = train_graph, Training.parse(GRAPH_DEFAULTS | given, "the flags")
    flags.prepare_folder(args.out)
    done = 0
    with progress("training", settings.steps) as advance:
        teacher = partial(make, str(settings.clone))
        for reached in legs(Run(problems, held_out, settings, args.out, args.resume, teacher)):
            advance(min(reached.steps, settings.steps) - done)
            done, score, best = reached
            say(f"{done:>10,} steps: validation F {score:,.0f}, best {best:,.0f}")
    say(f"The model is {args.out / 'model.zip'}; `lsoc evaluate` takes it as a policy")
