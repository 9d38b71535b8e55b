# Every target sets up what it needs, in a virtual environment made from $(PYTHON).
PYTHON ?= python3
VENV ?= .venv
ARGS ?=
INSTALL ?= -q
BIN := $(VENV)/bin

# With an NVIDIA driver, the benchmarks install this extra and so run on the GPU.
CUDA ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda12)

.PHONY: table test check test-lowest launches lint docs gallery figures bench clean

table: $(VENV)/.run
	@$(BIN)/python -m nlcl_jax table $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# One quick file or test for each folder of the package.
QUICK := tests/host/test_files.py tests/backend/test_views.py tests/model/test_functions.py tests/release/test_interface.py \
	tests/numerics/test_systems.py::test_godunov_equals_a_numpy_transcription tests/numerics/stepping \
	tests/studies/accuracy/test_extrapolation.py tests/io/test_text.py tests/io/test_formula.py \
	tests/cli/test_plot.py tests/cli/test_main.py::test_the_package_is_the_command
check: lint
	$(MAKE) test ARGS="$(QUICK)"

# The oldest libraries have wheels only for the oldest Python, 3.11.
test-lowest:
	mkdir -p build
	$(PYTHON) .ci/lowest.py > build/lowest.txt
	$(MAKE) test VENV=.venv-lowest INSTALL="-c build/lowest.txt"

# Compiles for an H100 without one. JAX warns if it has the plugin and no GPU, so this has its own environment.
launches:
	@if $(MAKE) -s .venv-launches/.plugin VENV=.venv-launches; \
	then .venv-launches/bin/python experiments/benchmarks/launches.py --check; \
	else echo "The GPU launches were not counted: JAX's CUDA plugin did not install."; fi

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html"

gallery: $(VENV)/.run
	$(BIN)/python experiments/gallery/pictures.py $(ARGS)

figures: $(VENV)/.run
	$(BIN)/python experiments/paper/figures.py $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python experiments/benchmarks/run.py $(ARGS)

clean:
	rm -rf build dist figures .venv .venv-newest .venv-lowest .venv-launches

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: try make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(INSTALL) -e '.[dev]'
	@touch $@ $(VENV)/.run

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[docs]'
	@touch $@ $(VENV)/.run

# The compiler alone, without the gigabytes of CUDA's libraries.
$(VENV)/.plugin: $(VENV)/.run
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install -q --no-deps jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	@touch $@

# The baselines are optional. Numba can lag behind the newest Python and NumPy, and PyClaw needs gfortran.
$(VENV)/.bench: $(VENV)/.run
	$(if $(CUDA),$(BIN)/pip install -q -e '.[$(CUDA)]')
	$(BIN)/pip install -q -e '.[bench]' || echo "Numba did not install; its baseline will be skipped."
	$(BIN)/pip install -q meson-python ninja pytest && \
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install -q --no-build-isolation 'clawpack>=5.14' \
	|| echo "PyClaw did not build; its baseline will be skipped."
	@touch $@
