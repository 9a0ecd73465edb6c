# Each target makes its own virtual environment on first use.
PYTHON ?= python3

.PHONY: demo test test-all test-solvers test-torch test-newest lint docs bench publish calibrate
demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

# There is a process for each core, so the libraries get one thread in each.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1
PYTEST = $(ONE_THREAD) .venv-test/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# Every route and public name, on small inputs.
test: .venv-test/ready
	$(PYTEST) -m "not slow"

# Then the tests on many seeds and large inputs, the examples, and the manual's snippets.
test-all: test
	$(PYTEST) -m slow

# The optional direct solvers, whose tests `make test` skips. CHOLMOD needs SuiteSparse's headers.
SOLVERS ?= cholmod,pardiso
test-solvers: .venv-test/ready
	.venv-test/bin/python -m pip install --quiet --editable ".[$(SOLVERS)]"
	.venv-test/bin/python -m pytest tests/factors/direct/test_direct.py
	.venv-test/bin/python -m pytest -m solvers tests/fitting tests/planning
	.venv-test/bin/python -m pytest -k "cholmod or pardiso" tests/fitting/test_posterior.py tests/api/test_slogdet.py

# The bridge to PyTorch, whose tests `make test` skips, and the types with PyTorch installed.
TORCH ?= torch==2.13.0
test-torch: .venv-test/ready
	.venv-test/bin/python -m pip install --quiet "$(TORCH)"
	.venv-test/bin/python -m pytest tests/autodiff/test_torch.py operator_logdet/torch.py
	.venv-test/bin/mypy

# The inputs and adapters on the newest SciPy. It needs a recent Python: make test-newest PYTHON=...
test-newest: .venv-newest/ready
	.venv-newest/bin/python -c "import scipy; print('SciPy', scipy.__version__)"
	.venv-newest/bin/python -m pytest adapters tests/adapters

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# The manual as a site, in site/. Any warning is an error.
docs: .venv-docs/ready
	NO_MKDOCS_2_WARNING=1 .venv-docs/bin/mkdocs build --strict

# To compare with a peer, install it into .venv-bench.
bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/run.py

# Every timing and picture in docs/. It needs an idle machine.
SCRIPTS = $(addprefix benchmarks/,$(addsuffix .py,run algebra dense_closures regret techniques kernels fits variances overheads))
publish: .venv-bench/ready
	for script in $(SCRIPTS) examples/[0-9]*.py; do \
		.venv-bench/bin/python $$script --publish || exit; done

calibrate: .venv-bench/ready
	.venv-bench/bin/python benchmarks/calibration.py --publish

extras-demo = pylops
extras-test = test,lint
extras-docs = docs
extras-newest = test
extras-bench = bench

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(extras-$*)]"
	touch $@
