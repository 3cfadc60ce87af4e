"""The program that a GPU gets, from XLA's GPU compiler: launches, waits and bytes an iteration, and memory.

No GPU is needed, and nothing is run. `make gpu-counts` installs the compiler and runs this.
"""

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from benchmarks import gpu_compiler, hlo, options, report
from benchmarks.gpu_cases import CASES, PEERS, Case
from benchmarks.gpu_compiler import CARDS, Card
from fnipm_jax.runtime import plan, planner, programs, shards, tiles, watched

LOOP = "(iterations|pivots)"
"""The scopes of the loops that are counted, as a regular expression."""


def forget_programs() -> None:
    """Drop all that has been traced and compiled."""
    programs.watch.clear()
    jax.clear_caches()


@contextlib.contextmanager
def gpu_layout() -> Iterator[list[plan.Plan]]:
    """Within this, a solve gets a GPU's plans on any device. They are listed as they are chosen."""
    chosen: list[plan.Plan] = []

    def choose(request: plan.Request, count: int, platform: str, shared: bool) -> plan.Plan:
        chosen.append(planner.choose(request, count, "gpu", shared))
        return chosen[-1]

    forget_programs()
    try:
        with (
            mock.patch.object(tiles, "choose", choose),
            mock.patch.object(watched, "choose", choose),
            mock.patch.object(shards, "on_one_cpu", lambda _: False),
        ):
            yield chosen
    finally:
        forget_programs()


def waits(lowered: Any) -> int:
    """Those of a usual iteration, in a program that has not been compiled."""
    return hlo.Program(lowered.as_text("hlo", debug_info=True)).iteration(LOOP, rare=False).waits


def counts(case: Case, card: Card, count: int) -> dict[str, Any]:
    """Those of a usual iteration, with bytes for one member. A program without our loop has its costliest."""
    plans: list[plan.Plan] = []

    def choose(*given: Any) -> plan.Plan:
        plans.append(planner.choose(*given))
        return plans[-1]

    began = time.process_time()
    with mock.patch.object(tiles, "choose", choose):
        compiled = gpu_compiler.compiled(card, *case.batch(count))
    seconds, width = time.process_time() - began, plans[0].width if plans else count
    step = hlo.Program(compiled.as_text()).iteration(LOOP, rare=False)
    return step._asdict() | {
        "bytes": step.bytes // width,
        "working_bytes": compiled.memory_analysis().temp_size_in_bytes // width,
        "planned_bytes": plans[0].lane_bytes if plans else None,
        "tile": width,
        "compile_seconds": seconds,
    }


def main() -> None:
    """Print the counts. The exit status is 1 if the compiler refuses a case."""
    parser, known = (
        argparse.ArgumentParser(prog="python -m benchmarks.device_program", description=__doc__),
        CASES | PEERS,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {'; '.join(known)}. Default: all")
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS), help="default: all")
    parser.add_argument("--count", type=options.positive(int), default=4096, help="default: %(default)s")
    parser.add_argument("--json", type=options.output_file, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"unknown cases: {'; '.join(sorted(unknown))}")
    if not gpu_compiler.is_installed():
        parser.error("XLA's GPU back end is not installed; `make gpu-counts` installs it")
    jax.config.update("jax_enable_x64", True)
    figures, rows, refused = [], [], []
    for name, card in ((name, card) for name in arguments.cases or known for card in arguments.cards):
        try:
            found = counts(known[name], CARDS[card], arguments.count)
        except ImportError as error:
            report.progress(f"{name} is left out: {error}")
            continue
        except jax.errors.JaxRuntimeError as error:
            refused.append(f"{name} does not compile for the {card}: {str(error).partition(', context')[0]}")
            continue
        figures.append({"case": name, "card": card} | found)
        sizes = (
            report.cell(report.ratio(found[key], 1e3)) for key in ("bytes", "working_bytes", "planned_bytes")
        )
        rows.append(
            [
                name,
                card,
                found["launches"],
                found["waits"],
                *sizes,
                found["tile"],
                f"{found['compile_seconds']:.1f}",
            ]
        )
        report.progress(", ".join(map(str, rows[-1])))
    header = ["Case", "Card", "Launches", "Waits", "kB moved", "kB held", "kB planned", "Tile", "Compile, s"]
    report.print_table(header, rows)
    report.conclude(
        arguments.json, f"jax {jax.__version__}; {arguments.count:,} members; kB for one.", counts=figures
    )
    if refused:
        sys.exit("\n".join(refused))


if __name__ == "__main__":
    main()
