# Each target builds the environment that it needs. `make test PYTHON=python3.12 VENV=.venv-3.12` picks another,
# and `make test TESTS=tests/kkt` runs a part.
PYTHON ?= python3
VENV ?= .venv
MARKS ?= not slow and not thorough
JOBS ?= auto
BIN := $(VENV)/bin

.PHONY: demo smoke test test-slow test-oldest test-gpu lint docs notebooks bench gpu-check gpu-counts clean

demo: $(VENV)/.base
	$(BIN)/fnipm batch --count 10000

test: $(VENV)/.test
	$(BIN)/pytest -n $(JOBS) --dist loadfile -m "$(MARKS)" $(TESTS)

smoke: $(VENV)/.test
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/pytest -n $(JOBS) -m smoke

# All that `make test` leaves out. Almost all its time is the compiler's, which without its optimizations takes
# half as long. The cache lets the workers and their subprocesses share programs.
test-slow: $(VENV)/.test
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/programs \
		$(BIN)/pytest -n $(JOBS) --dist worksteal -m "slow or thorough" $(TESTS)

# On the lower bounds of pyproject.toml, in an environment of its own: the quick tests of each part that calls
# on JAX's internals, NumPy, SciPy or an extra. The solver's arithmetic is the same in every version, so
# it is compiled without optimization.
OLDEST_TESTS := tests/runtime/test_xla.py tests/runtime/test_call.py tests/test_linprog.py \
	tests/kkt/linalg/test_tape.py tests/files/test_reader.py tests/files/test_mps.py tests/files/test_cbf.py \
	tests/storage tests/plots tests/cvxpy/test_solver.py::test_standard_case
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python .ci/oldest.py >.venv-oldest/constraints.txt
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 PIP_CONSTRAINT=.venv-oldest/constraints.txt \
		$(MAKE) test VENV=.venv-oldest MARKS="not slow" TESTS="$(OLDEST_TESTS)"

# XLA's GPU back end compiles without a device. It is kept apart, where no other run of JAX finds it.
CUDA := PYTHONPATH=$(abspath $(VENV))/cuda JAX_PLATFORMS=cpu
test-gpu: $(VENV)/.test $(VENV)/cuda/.installed
	$(CUDA) $(BIN)/pytest -n $(JOBS) -m slow tests/runtime/test_gpu_compiler.py

# It uses the Python at hand and installs nothing, since a machine with a GPU often has no network.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(ARGS)

gpu-counts: $(VENV)/.bench $(VENV)/cuda/.installed
	$(CUDA) $(BIN)/python -m benchmarks.device_program

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks $(VENV)/.bench $(VENV)/.torch
	$(BIN)/jupyter execute --inplace --timeout 900 notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.workloads

clean:
	rm -rf $(VENV) build dist site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The newest CUDA plugin, which may lag behind JAX, and the JAX of its version.
$(VENV)/cuda/.installed: $(VENV)/.base
	rm -rf $(@D)
	$(BIN)/pip install --quiet --target $(@D) jax-cuda13-plugin nvidia-cuda-nvcc
	version=$$($(BIN)/pip list --path $(@D) --format freeze | sed -n 's/^jax.cuda13.plugin==//p') && \
		$(BIN)/pip install --quiet --no-deps --target $(@D) jax==$$version jaxlib==$$version
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
