"""Write the DC flow in every cable, transformer and secondary link, at nominal load."""

import argparse

import numpy as np

from experiments.commands import flags
from experiments.output.terminal import say
from lsoc_env.base.storage import write_csv
from lsoc_env.flow.network import network_of
from lsoc_env.grid.model import KINDS, SUPPLY, UNRATED_KVA

EXAMPLE = "lsoc flow paper --fail F1,F2 --out flow.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_grid_argument(parser)
    flags.add_names(parser, "--fail", "F1,F2", "feeders out", default=[])
    flags.add_transfer(parser)
    flags.add_path(parser, "--out", "FILE.csv", required=True)


def run(args: argparse.Namespace) -> None:
    flags.keep_inputs(args.out, args.grid)
    grid = flags.open_grid(args)
    network, out, branches = network_of(grid), grid.feeder_mask(args.fail), grid.branches
    flow_kw = network.branch_flows(out, grid.loads.kw - grid.loads.generation_kw)
    kind = np.array(KINDS)[grid.feeders.kind]
    feeder = np.append(grid.feeders.name, "")[grid.feeders.of_branch]
    listed = grid.feeders.kind != SUPPLY
    rating_kva = np.where(branches.rating_kva == UNRATED_KVA, np.nan, branches.rating_kva)
    columns = [branches.name, kind, feeder, rating_kva, flow_kw]
    rows = zip(*(column[listed].tolist() for column in columns), strict=True)
    write_csv(args.out, ["name", "kind", "feeder", "rating_kva", "flow_kw"], rows)
    over = np.abs(flow_kw) > branches.rating_kva
    counts = ", ".join(f"{(over & (kind == name)).sum()} {name}" for name in KINDS[:SUPPLY])
    say(f"{grid}; over their rating: {counts}; loads cut off: {(~network.served(out)).sum()}")
    say(f"Flows are in {args.out}")
