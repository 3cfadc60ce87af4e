"""One case in a process of its own, so that a crash or a hang ends only that case.

It writes lines of JSON. A timing says when it has compiled, and then waits for a line on its input.
"""

import json
import sys
import traceback
from typing import Any

import jax
import numpy as np

from benchmarks.gpu_check.checks import CHECKS
from benchmarks.gpu_check.timings import WAYS, Timed

PEERS = ("qpax", "MPAX")


def _say(**fields: Any) -> None:
    print(json.dumps(fields), flush=True)


def _run(kind: str, name: str, dtype: str, count: int) -> dict[str, Any]:
    if kind == "check":
        CHECKS[name](np.dtype(dtype), count)
        return {"outcome": "passed"}
    timed = Timed(WAYS[name], count)
    _say(outcome="compiled")
    sys.stdin.readline()
    figures = timed.measure()
    return {"outcome": "passed" if figures["right"] >= 0.99 or name.endswith(PEERS) else "failed", **figures}


def main() -> None:
    """Run the case that the arguments name."""
    jax.config.update("jax_enable_x64", True)
    try:
        result = _run(*json.loads(sys.argv[1]))
    except ModuleNotFoundError as error:
        result = {"outcome": "skipped", "note": f"{error.name} is not installed"}
    except Exception as error:
        traceback.print_exc()
        result = {"outcome": "failed", "note": " ".join(f"{type(error).__name__}: {error}".split())[:300]}
    _say(**result, device=jax.devices()[0].device_kind)


if __name__ == "__main__":
    main()
