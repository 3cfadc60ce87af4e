"""Pins the public names and signatures. A release may add to this list, and may not change it."""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import fnipm_jax as fn

PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = ["", ".classical", ".kernels", ".kappa", ".files", ".storage", ".cvxpy", ".compat"]
PLOTS = ["benchmark", "convergence", "kappa", "kernels", "methods", "paths"]
LAYERS = [
    "problems.status runtime.thresholds runtime.modes runtime.caller runtime.interrupts",
    "runtime.xla runtime.calls runtime.lanes",
    "problems.precision problems.sparse problems.solution",
    "kkt.linalg",
    "cones",
    "kkt.operators",
    "kkt",
    "runtime.plan runtime.planner",
    "runtime.chunks runtime.devices runtime.programs runtime.shards runtime.tiles runtime.attempts",
    "ipm derivatives.face derivatives.limit",
    "problems",
    "derivatives",
    "pivots",
    "runtime",
    "api",
    "interfaces",
    "kernels files",
    "storage classical verification",
    "conflicts",
    "kappa",
    "plots interfaces.cvxpy cvxpy compat",
    "interfaces.torch torch",
    "cli",
    "__init__ __main__",
]
"""A module belongs to the longest name that it begins with, and imports from no later line."""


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


def layer_of(module):
    layers = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
    return layers[max((name for name in layers if f"{module}.".startswith(f"{name}.")), key=len)]


def test_imports_run_one_way():
    root = Path(fn.__file__).parent
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fnipm_jax"):
                used = {f"{node.module}.{alias.name}".removeprefix("fnipm_jax.") for alias in node.names}
                later = [name for name in used - {"__version__"} if layer_of(name) > layer_of(module)]
                assert not later, f"{module} imports {later}"
