"""Public test problems, which are not part of the repository.

They are looked for in the folder named by FNIPM_DATA, by default `shared/data` beside the checkout.
"""

import csv
import os
from pathlib import Path

import pytest

ROOT = Path(os.environ.get("FNIPM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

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
