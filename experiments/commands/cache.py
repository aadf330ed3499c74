"""Show what the cache on disk holds, or clear it.

LSOC_CACHE moves it, and LSOC_CACHE_MB bounds it.
"""

import argparse
from collections import defaultdict

from experiments.output.terminal import number, say, show_table
from lsoc_env.base import cache

EXAMPLE = "lsoc cache --clear"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clear", action="store_true", help="delete all entries; they are made anew"
    )


def run(args: argparse.Namespace) -> None:
    if args.clear:
        cache.prune(-1)
    sizes = defaultdict(list)
    for path, status in cache.entries():
        sizes[path.parent.name].append(status.st_size / 1e6)
    if sizes:
        rows = [[kind, len(mb), number(sum(mb))] for kind, mb in sorted(sizes.items())]
        show_table("The cache", ["kind", "entries", "MB"], rows)
    used, most = sum(map(sum, sizes.values())), cache.most_bytes() / 1e6
    say(f"{cache.folder()} holds {used:,.1f} of at most {most:,.0f} MB")
