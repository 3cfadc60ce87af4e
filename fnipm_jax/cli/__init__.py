"""The `fnipm` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

from fnipm_jax.cli.entry import main

__all__ = ["main"]
