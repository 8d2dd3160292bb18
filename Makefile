PYTHON ?= python3
CUDA_EXTRA ?= cuda13
BIN := .venv/bin
CUDA := $(CURDIR)/.venv/cuda-compiler
NEWEST := $(CURDIR)/.venv/newest
OLDEST := $(CURDIR)/.venv/oldest
BENCHMARKS := main_job morning first_call notebook vines garch dynamic bernstein mixture any_data inference conditioning factors scale reading
STUDIES := league calibration backtest_size coverage delta joint stress paper_bernstein_vines paper_grid_size paper_mixtures

.PHONY: demo test test-slow test-optimised test-newest test-oldest test-gpu lint gpu-check bench studies notebooks docs wheel

demo: .venv/installed
	$(BIN)/jaxcop backtest --preset recommended --copula vine

# Most tests spend their time compiling, on cores that are all busy. So their machine code is left plain, in one piece.
# Large pages spare them most page faults.
PLAIN_CODE := GLIBC_TUNABLES=glibc.malloc.hugetlb=1 \
	XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"

test: .venv/installed-dev
	$(PLAIN_CODE) $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# TESTS="tests/prices tests/io" runs a part, here and in the next three.
test-slow: .venv/installed-dev
	$(PLAIN_CODE) $(BIN)/pytest -q -n 2 --dist loadfile -m "slow and not optimised" $(TESTS)

test-optimised: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m optimised $(TESTS)

test-newest: $(NEWEST)/installed
	$(NEWEST)/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(TESTS)

test-oldest: $(OLDEST)/installed
	$(PLAIN_CODE) $(OLDEST)/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(TESTS)

test-gpu: .venv/installed-dev .venv/installed-$(CUDA_EXTRA)
	$(BIN)/python -c "import jax; jax.devices('gpu')"
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The plugin has a folder of its own, where JAX would otherwise look for a GPU on every import.
gpu-check: .venv/installed-dev $(CUDA)/installed
	JAX_PLATFORMS=cpu PYTHONPATH=$(CUDA) XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cu13 \
	$(BIN)/python -m benchmarks.gpu_check $(CHECKS)

bench: .venv/installed-dev .venv/installed-bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

studies: .venv/installed-dev
	for name in $(STUDIES); do $(BIN)/python -m benchmarks.$$name || exit 1; done

# QUICK=1 runs them at reduced size, and fails if their stored outputs are stale.
notebooks: .venv/installed-docs
	ls notebooks/*.ipynb | PATH="$(CURDIR)/$(BIN):$$PATH" xargs -n 1 -P 2 $(BIN)/python notebooks/run.py $(if $(QUICK),--check)

docs: .venv/installed-docs
	$(BIN)/sphinx-build -q -W -b html docs site

# Installs the wheel outside the checkout, and runs it there.
wheel: .venv/installed-dev
	rm -rf build dist && $(BIN)/pip wheel -q --no-deps -w dist .
	place=$$(mktemp -d) && trap 'rm -rf $$place' EXIT && $(PYTHON) -m venv $$place/env && \
	$$place/env/bin/pip install -q dist/*.whl && cd $$place && env/bin/jaxcop backtest --days 20 && test -s jaxcop-output/forecast.png

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e . && touch $@

# The newest JAX needs a newer Python: the one that NEWER_PYTHON names, or else conda-forge's.
$(NEWEST)/installed: pyproject.toml
	rm -rf $(NEWEST)
	$(if $(NEWER_PYTHON),$(NEWER_PYTHON) -m venv $(NEWEST),micromamba create -q -y -p $(NEWEST) -c conda-forge python=3.13 pip)
	$(NEWEST)/bin/python -m pip install -q -e '.[dev]' && touch $@

# Each dependency is held to the release that its lower bound names. The skfolio of that time needs an older cvxpy.
$(OLDEST)/installed: pyproject.toml
	rm -rf $(OLDEST) && $(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2.*/p' pyproject.toml > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install -q -c $(OLDEST)/constraints.txt -e '.[dev]' 'cvxpy<1.7' && touch $@

$(CUDA)/installed: .venv/installed-dev
	rm -rf $(CUDA) && jaxlib=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install -q --no-deps --target $(CUDA) jax-cuda13-plugin==$$jaxlib jax-cuda13-pjrt==$$jaxlib \
	'nvidia-cuda-nvcc==13.0.*' 'nvidia-nvvm==13.0.*' && touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install -q -e '.[$*]' && touch $@
