# Each target makes its own virtual environment on first use.
PYTHON ?= python3

.PHONY: demo test lint bench
demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# To compare with a peer, install it into .venv-bench.
bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/run.py

extras-demo = pylops
extras-test = test,lint
extras-bench = test

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(extras-$*)]"
	touch $@
