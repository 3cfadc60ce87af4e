"""The notebooks are stored with their results, and still run."""

import json
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_is_stored_after_one_clean_run_with_a_picture(path):
    notebook = json.loads(path.read_text("utf-8"))
    counts = [cell["execution_count"] for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)), "restart the kernel and run all cells"
    assert not [
        out for out in outputs(notebook) if out["output_type"] == "error" or out.get("name") == "stderr"
    ]
    assert pictures(notebook) > 0


@pytest.mark.slow
@each_notebook
def test_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    # The quick tests run without the `notebooks` extra.
    import nbclient
    import nbformat

    if "import torch" in path.read_text("utf-8"):
        pytest.importorskip("torch")

    # A kernel of its own, since the user's "python3" kernel may belong to another environment.
    kernel = tmp_path / "jupyter" / "kernels" / "under-test"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    folder = tmp_path / "work"
    folder.mkdir()

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, kernel_name=kernel.name, timeout=900).execute(cwd=str(folder))
    assert pictures(notebook) == stored
