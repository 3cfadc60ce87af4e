import argparse
import contextlib
import signal

import jax
import pytest

from fnipm_jax.cli import runtime

pytestmark = pytest.mark.usefixtures("unoptimized")


def started(*arguments):
    parser = argparse.ArgumentParser()
    runtime.add_arguments(parser)
    return runtime.start(parser.parse_args(arguments))


def compile_something():
    return jax.jit(lambda x: 2 * x + 1)(1.0)


@pytest.fixture
def caching_everything(monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with runtime.configured(jax_persistent_cache_min_compile_time_secs=0):
        yield


def test_one_process_contacts_nobody(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("initialised"))
    with started("--device", "CPU:0") as place:
        place.barrier("alone")
        assert (place.process_index, place.process_count, place.gather(3)) == (0, 1, [3])
        assert place.device == jax.config.jax_default_device == jax.devices("cpu")[0]
    assert jax.config.jax_default_device is None


@pytest.fixture
def joined(monkeypatch):
    """The options given to a stand-in for `jax.distributed.initialize`."""
    options = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: options.update(given))
    monkeypatch.setattr(jax.distributed, "shutdown", lambda: None)
    for name in ("JAX_LOCAL_DEVICE_IDS", *runtime._GPU_MASKS):
        monkeypatch.delenv(name, raising=False)
    return options


@pytest.mark.parametrize(
    ("host", "device", "variable", "opened", "used"),
    [
        ("127.0.0.1", None, None, [2], 2),
        ("localhost", "gpu", None, [2], 2),
        ("localhost", "gpu:0", None, [0], 0),
        ("localhost", "cpu", None, None, 0),
        ("localhost", None, "CUDA_VISIBLE_DEVICES", None, 0),
        ("localhost", "cuda:1", "CUDA_VISIBLE_DEVICES", [1], 1),
        ("localhost", "gpu:1", "JAX_LOCAL_DEVICE_IDS", None, 1),
        ("head.invalid", None, None, None, 0),
        ("head.invalid", "gpu:3", None, [3], 3),
    ],
)
def test_processes_on_one_host_open_a_gpu_each(monkeypatch, joined, host, device, variable, opened, used):
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: joined["local_device_ids"] or range(4))
    monkeypatch.setattr(runtime, "configured", lambda **_: contextlib.nullcontext())
    if variable:
        monkeypatch.setenv(variable, "4,5")
    group = ["--coordinator", f"{host}:9876", "--process-count", "3", "--process-id", "2"]
    with started(*group, *(["--device", device] if device else [])) as place:
        assert (joined["local_device_ids"], place.device) == (opened, used)


def test_joining_leaves_sigterm_as_it_was(monkeypatch, joined):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: signal.signal(signal.SIGTERM, print))
    with started("--coordinator", "localhost:9876", "--process-count", "1", "--process-id", "0"):
        assert signal.getsignal(signal.SIGTERM) is before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--device cpu:999", "not available; JAX sees"),
        ("--device abacus", "not available; JAX sees"),
        ("--device cpu:first", "such as gpu:1"),
        ("--process-count 2", "must be given together"),
        ("--coordinator localhost --process-count 2 --process-id 0", "HOST:PORT"),
        ("--coordinator localhost:70000 --process-count 2 --process-id 0", "HOST:PORT"),
        ("--coordinator localhost:1 --process-count 2 --process-id 2", "below --process-count 2"),
    ],
)
def test_refusals(monkeypatch, arguments, message):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("initialised"))
    with pytest.raises(ValueError, match=message), started(*arguments.split()):
        pass


@pytest.mark.usefixtures("caching_everything")
@pytest.mark.parametrize(
    ("variable", "inside"),
    [("XDG_CACHE_HOME", "fnipm-jax"), ("JAX_COMPILATION_CACHE_DIR", "."), ("HOME", ".cache/fnipm-jax")],
)
def test_the_cache_follows_the_environment(monkeypatch, tmp_path, variable, inside):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv(variable, str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    with started("--no-cache"):
        compile_something()
    assert not list(tmp_path.iterdir())
    with started():
        compile_something()
    assert list((tmp_path / inside).iterdir())
    assert jax.config.jax_compilation_cache_dir == before


@pytest.mark.usefixtures("caching_everything")
@pytest.mark.filterwarnings("error")
def test_an_unwritable_cache_is_harmless(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with started():
        assert compile_something() == 3
