# Each target makes its own virtual environment on first use.
PYTHON ?= python3

.PHONY: demo test test-all test-solvers test-torch test-newest lint bench publish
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
	.venv-test/bin/python -m pytest -m solvers tests/fitting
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

# To compare with a peer, install it into .venv-bench.
bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/run.py everything

# Every table and picture in docs/. It takes about five hours on two cores, and needs an idle machine.
SCRIPTS = $(addprefix benchmarks/,run products dense_operators regret kernels fits reductions accuracy engine models calibration)
PICTURES = 06_fit_gaussian_process 08_paper_experiments 10_regularization_by_evidence 13_fit_spde_field
publish: .venv-bench/ready
	for name in $(SCRIPTS) $(addprefix examples/,$(PICTURES)); do \
		.venv-bench/bin/python $$name.py --publish || exit; done

extras-demo = pylops
extras-test = test,lint
extras-newest = test
extras-bench = test

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(extras-$*)]"
	touch $@
