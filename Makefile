PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

test: .venv/has-tests
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: .venv/has-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The peers hold pandas back, so they get an environment of their own.
bench: .venv-bench/has-peers
	.venv-bench/bin/python -m benchmarks $(BENCH)

%/has-pip:
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet "pip>=25.1"
	touch $@

.venv/has-demo: pyproject.toml .venv/has-pip
	$(BIN)/python -m pip install --quiet -e ".[plot]" --group demo
	touch $@

.venv/has-tests: pyproject.toml .venv/has-pip
	$(BIN)/python -m pip install --quiet -e ".[s3,plot,tls]" --group demo --group test --group deploy --group lint
	touch $@

.venv-bench/has-peers: pyproject.toml .venv-bench/has-pip
	.venv-bench/bin/python -m pip install --quiet -e ".[plot]" --group bench
	touch $@
