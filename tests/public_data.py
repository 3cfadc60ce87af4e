"""Public test problems, which are not part of the repository. FNIPM_DATA names their folder."""

import csv

import pytest

from benchmarks.references import DEFAULT_FOLDER as ROOT

needs_data = pytest.mark.skipif(not ROOT.is_dir(), reason="no public test problems: set FNIPM_DATA")


def references(collection):
    """The rows of a collection's reference.csv by name; empty without the data."""
    table = ROOT / collection / "reference.csv"
    if not table.exists():
        return {}
    with table.open(encoding="utf-8", newline="") as rows:
        return {row["name"]: row for row in csv.DictReader(rows)}


def path_of(collection, name):
    return next((ROOT / collection).glob(f"{name}.*"))
