"""Pins the public names and signatures. A release may add to this list, and may not change it."""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

import fnipm_jax as fn

PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = ["", ".classical", ".kernels", ".kappa", ".files", ".storage", ".cvxpy", ".compat"]
PLOTS = ["benchmark", "convergence", "kappa", "kernels", "methods", "paths"]
LAYERS = [
    {"status", "thresholds", "modes", "caller", "interrupts"},
    {"xla"},
    {"lanes"},
    {"precision"},
    {"sparse", "solution"},
    {"linalg"},
    {"cones"},
    {"operators"},
    {"kkt"},
    {"runtime", "newton"},
    {"methods"},
    {"ipm"},
    {"problems"},
    {"derivatives"},
    {"simplex"},
    {"driver"},
    {"api", "scipy_options"},
    {"scipy_interface", "qp_interface"},
    {"kernels", "files"},
    {"storage", "classical", "verification"},
    {"kappa"},
    {"plots", "cvxpy", "compat"},
    {"torch"},
    {"cli"},
    {"__init__", "__main__"},
]


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module(f"fnipm_jax{suffix}")
        yield from ((f"fn{suffix}.{name}", getattr(module, name)) for name in module.__all__)
    for name in PLOTS:
        module = importlib.import_module(f"fnipm_jax.plots.{name}")
        own = (item for item in vars(module).items() if getattr(item[1], "__module__", None) == module.__name__)
        yield from ((f"fn.plots.{name}.{key}", value) for key, value in own if key.startswith("plot_"))


def described(name, thing):
    if thing is fn.Status:
        return f"{name}: {', '.join(f'{status.name}={status.value}' for status in thing)}"
    if not callable(thing) or (name.startswith("fn.compat") and isinstance(thing, type)):
        return name
    parts = []
    for parameter in inspect.signature(thing).parameters.values():
        default = parameter.default
        if dataclasses.is_dataclass(default):
            parameter = parameter.replace(default=type(default).__name__)
        parts.append(parameter.replace(annotation=inspect.Parameter.empty))
    return f"{name}{inspect.Signature(parts)}"


def test_names_and_signatures_are_as_released():
    assert [described(*item) for item in public_objects()] == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_has_a_docstring():
    assert not [name for name, thing in public_objects() if callable(thing) and not thing.__doc__]


def test_every_part_has_a_layer():
    root = Path(fn.__file__).parent
    parts = {path.relative_to(root).parts[0].removesuffix(".py") for path in root.rglob("*.py")}
    assert parts == set().union(*LAYERS)


@pytest.mark.parametrize("layer", range(len(LAYERS)))
def test_imports_run_one_way(layer):
    root = Path(fn.__file__).parent
    for part in LAYERS[layer]:
        allowed = set().union({part}, *LAYERS[:layer])
        for path in [root / f"{part}.py"] if (root / f"{part}.py").exists() else (root / part).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("fnipm_jax"):
                    used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                    assert set(used) - {"__version__"} <= allowed, f"{path.name} in {part} imports {used}"
