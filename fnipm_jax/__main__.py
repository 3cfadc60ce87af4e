"""`python -m fnipm_jax` is the `fnipm` command."""

import sys

from fnipm_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
