"""The reports of `fnipm kappa` as text."""

import functools
import math
from collections.abc import Sequence
from typing import Any

from fnipm_jax.cli.tables import table

Report = dict[str, Any]

_table = functools.partial(table, style=".4f")


def as_text(report: Report) -> str:
    """The tables for the report of any study."""
    if "searches" in report:
        return _searches(report)
    sections = [_family(report["family"])] if "family" in report else []
    sections += [_sizes(report), _thetas(report)]
    if report["settings"]["iterates"]:
        sections.append(_iterates(report["sizes"]))
    if report["violations"]:
        sections.append(_violations(report))
    return "\n\n".join([*sections, _verdict(report)])


def _sizes(report: Report) -> str:
    settings = report["settings"]
    title = (
        f"Random LPs ({settings['distribution']}, seed {settings['seed']}), "
        f"zeta = {settings['zeta_multiple']:g} max(x* + s*); the peak is the largest kappa away from nu = 1"
    )
    header = ["size", "count", "above 1", "lost", "kappa-bar", "peak: median", "99%", "max"]
    rows = [
        [_label(size), size["count"], size["violated"], size["lost"], size["kappa_bar"]]
        + [size["peak"][name] for name in ("median", "q99", "max")]
        + [size["limit"][name] for name in ("median", "max")]
        for size in report["sizes"]
    ]
    return _table(title, [*header, "limit: median", "max"], rows)


def _thetas(report: Report) -> str:
    title = "The largest theta that keeps delta <= 1/sqrt(2) at all centres of a path"
    if report["theta_exponent"] is not None:
        title += f"; the least goes as n^{report['theta_exponent']:.2f}"
    rows = []
    for size in report["sizes"]:
        n, least = size["n"], size["theta"]["min"]
        scaled = None if least is None else least * math.sqrt(n)
        rows.append([_label(size), size["theta"]["median"], least, scaled, 1 / (4 * n * math.sqrt(2))])
    return _table(title, ["size", "median", "least", "least * sqrt(n)", "proved"], rows)


def _iterates(sizes: Sequence[Report]) -> str:
    title = "The largest kappa on the iterates of Figure 2.2, which are near the centres but not on them"
    rows = [
        [_label(size), size["iterates_failed"], size["iterate_kappa"]["median"], size["iterate_kappa"]["max"]]
        for size in sizes
    ]
    return _table(title, ["size", "failed", "median", "max"], rows)


def _violations(report: Report) -> str:
    settings = report["settings"]
    title = (
        "Instances with kappa-bar > 1; regenerate one with "
        f"fnipm_jax.kappa.instance({settings['seed']}, index, m, n, {settings['distribution']!r})"
    )
    rows = [
        [_label(found), found["index"], f"{found['kappa_bar']:.6f}", f"{found['nu']:.2e}"]
        for found in report["violations"]
    ]
    return _table(title, ["size", "index", "kappa-bar", "at nu"], rows)


def _verdict(report: Report) -> str:
    lines = [
        f"Of {report['count']} random LPs, {report['confirmed']} have kappa-bar = 1, "
        f"{report['violated']} exceed it, and {report['lost']} could not be followed."
    ]
    lines += [
        f"Not followed at {_label(size)}: index {', '.join(map(str, size['lost_indices']))}"
        for size in report["sizes"]
        if size["lost"]
    ]
    if "family" not in report:
        lines.append("The bound does not hold for all LPs: see fnipm kappa --counterexample.")
    return "\n".join(lines)


def _family(members: Sequence[Report]) -> str:
    title = "The family x_i = x_0/n^2 with c = 0 and zeta = 1; the exact limit is computed with 60 digits"
    header = ["n", "kappa-bar", "sqrt(n/2)", "sqrt(2n)", "safe theta", "exact limit", "agree"]
    rows = [
        [member["n"], member["kappa_bar"], math.sqrt(member["n"] / 2), math.sqrt(2 * member["n"])]
        + [member["theta"], f"{float(member['exact_limit']):.12f}", "yes" if member["agree"] else "NO"]
        for member in members
    ]
    return _table(title, header, rows)


def _searches(report: Report) -> str:
    settings = report["settings"]
    ((m, n),) = settings["sizes"]
    title = (
        f"{settings['steps']} steps of gradient ascent from random {m}x{n} LPs "
        f"({settings['distribution']}, seed {settings['seed']})"
    )
    rows = [
        [entry[name] for name in ("index", "start_kappa_bar", "start_peak", "kappa_bar", "peak")]
        + [None if entry["nu"] is None else f"{entry['nu']:.2e}"]
        for entry in report["searches"]
    ]
    ends = _table(title, ["index", "start: kappa-bar", "peak", "end: kappa-bar", "peak", "at nu"], rows)
    return f"{ends}\n\n{report['violated']} of {settings['count']} searches ended with kappa-bar > 1."


def _label(entry: Report) -> str:
    return f"{entry['m']}x{entry['n']}"
