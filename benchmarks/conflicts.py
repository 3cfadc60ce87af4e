"""`fn.conflict` on the infeasible Netlib LPs. HiGHS checks that each set is infeasible and irreducible."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import fnipm_jax as fn
from benchmarks import machine, options, references, report
from benchmarks.checks import matrix_of
from benchmarks.compile_clock import compiling
from benchmarks.solvers import drivers


def highs_verdict(problem: Any, found: Any) -> str:
    """The word "irreducible" if HiGHS finds the set infeasible, and feasible without any one of its members."""
    A, fields = matrix_of(problem), problem.general_fields()
    (m, n), members = A.shape, np.append(found.rows, A.shape[0] + found.columns)
    lower, upper = (np.append(fields[f"row_{side}"], fields[side]) for side in ("lower", "upper"))

    def status(kept: np.ndarray) -> str:
        is_kept = np.isin(np.arange(m + n), kept)
        low, high = np.where(is_kept, lower, -np.inf), np.where(is_kept, upper, np.inf)
        highs, rows = drivers.highs_solver(), found.rows
        highs.passModel(drivers.highs_model(A[rows], np.zeros(n), (low[rows], high[rows]), (low[m:], high[m:])))
        highs.run()
        return highs.getModelStatus().name

    if status(members) != "kInfeasible":
        return "not infeasible"
    statuses = [status(members[members != member]) for member in members]
    return "irreducible" if set(statuses) == {"kOptimal"} else "reducible"


def _measured(reference: references.Reference) -> dict[str, Any]:
    problem = references.read(reference.path)
    with compiling() as clock:
        began = time.perf_counter()
        try:
            found = fn.conflict(problem)
        except (ArithmeticError, ValueError) as error:
            return {"name": reference.name, "verdict": str(error)}
        seconds = time.perf_counter() - began - clock.seconds
    sizes = {"rows": len(found.rows), "bounds": len(found.columns), "claimed": found.irreducible}
    times = {"seconds": round(seconds, 2), "compile_seconds": round(clock.seconds)}
    return {"name": reference.name, "verdict": highs_verdict(problem, found), **sizes, **times}


def main() -> None:
    """Run the benchmark. The exit status is 1 unless HiGHS confirms every set."""
    parser = options.base_parser("conflicts", __doc__, ["highs"])
    parser.add_argument("names", nargs="*", help="default: all but cplex2, which is almost feasible")
    parser.add_argument("--data", type=Path, default=references.DEFAULT_FOLDER, help="the collections' folder")
    parser.add_argument("--max-rows", type=options.positive(int), default=1000, help="default: %(default)s")
    arguments = parser.parse_args()
    machine.confine()
    results = []
    for reference in references.load(arguments.data, "infeasible"):
        usual = reference.rows <= arguments.max_rows and references.main_group("infeasible", reference)
        if reference.name in arguments.names if arguments.names else usual:
            results.append(_measured(reference))
            report.progress(str(results[-1]))
    header = ["Problem", "HiGHS finds it", "Rows", "Bounds", "Shown irreducible", "Seconds", "Compile, s"]
    report.print_table(header, [result.values() for result in results])
    report.conclude(arguments.json, machine.describe(["highs"]), conflicts=results)
    sys.exit(any(result["verdict"] != "irreducible" for result in results))


if __name__ == "__main__":
    main()
