"""`python -m experiments.run STUDY`, which is `lsoc run STUDY`."""

import sys

from experiments.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
