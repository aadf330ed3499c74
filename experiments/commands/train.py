"""Train PPO or MaskablePPO, with one small network shared by all loads. Needs the rl extra.

DIR gets model.zip (the best on the validation seeds), checkpoint.zip and TensorBoard logs.
"""

import argparse
from functools import partial
from pathlib import Path

from experiments.commands import flags
from experiments.tasks import city_seeds, problems_of
from experiments.terminal import progress, say
from lsoc_env.base.errors import InputError
from policies.options import Training
from policies.registry import check, make

EXAMPLE = "lsoc train --env lsoc/Small-v0 --steps 100000 --out runs/small"
VALIDATION_CITIES = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--algorithm", choices=["maskable-ppo", "ppo"], help="(maskable-ppo)")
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
        described = f"{text} ({Training.model_fields[name].default})"
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=flags.at_least(least), metavar="N", help=described
        )
    parser.add_argument(
        "--learning-rate", type=flags.at_least(0, float), metavar="X", help="at the start (0.002)"
    )
    flags.add_env_flags(parser)


def run(args: argparse.Namespace) -> None:
    from policies.learned.training import train

    settings = Training.parse(flags.given(args, Training.model_fields), "the flags")
    if settings.clone:
        check(settings.clone, {})
    if (args.out / "checkpoint.zip").exists() != args.resume:
        cause = (
            "has no checkpoint to resume"
            if args.resume
            else "holds a run; give --resume or another --out"
        )
        raise InputError(f"{args.out}: {cause}")
    changes = flags.task_changes(args)
    problems = held_out = problems_of(args.env, changes, city_seeds("train", args.cities))
    if args.cities:
        count = min(args.cities, VALIDATION_CITIES)
        held_out = problems_of(args.env, changes, city_seeds("validation", count))
    flags.prepare_folder(args.out)
    done = 0
    with progress("training", settings.steps) as advance:
        teacher = partial(make, args.clone)
        for reached in train(problems, held_out, settings, args.out, args.resume, teacher):
            advance(min(reached.steps, settings.steps) - done)
            done, score, best = reached
            say(f"{done:>10,} steps: validation F {score:,.0f}, best {best:,.0f}")
    say(f"The model is {args.out / 'model.zip'}; `lsoc evaluate` takes it as a policy")
