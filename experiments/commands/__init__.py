"""A module for each command: `add_arguments(parser)`, `run(args)`, and its help."""
