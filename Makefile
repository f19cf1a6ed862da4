PYTHON ?= python3
BIN := .venv/bin
EXTRAS := s3,gcs,azure,plot,tls
TEST_GROUPS := --group demo --group test --group servers --group serving
SCRIPT_TESTS := tests/project/test_deploy.py tests/project/test_examples.py
.PRECIOUS: %/has-pip

.PHONY: demo compiled test test-scripts test-lowest test-faults test-slurm azurite seaweedfs lint docs bench

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

# Otherwise each of the tests' processes would compile the same loops.
compiled: .venv/has-tests
	$(BIN)/python -m compileall -q tsar_dask
	$(BIN)/python deploy/warm_up.py

# Many tests wait for servers and timeouts, so three processes suit two cores.
test: compiled
	$(BIN)/python -m pytest -q -n 3 --dist loadgroup $(addprefix --ignore ,$(SCRIPT_TESTS))

# Runs the examples and the commands in deploy/, each in a process of its own.
test-scripts: compiled
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup $(SCRIPT_TESTS)

# With each dependency at the lower bound that pyproject.toml gives it. Old releases use what newer ones deprecate.
test-lowest: .venv-lowest/has-lowest
	.venv-lowest/bin/python deploy/warm_up.py
	.venv-lowest/bin/python -m pytest -q -n 2 --dist loadgroup --ignore tests/project/test_deploy.py \
		-W default::DeprecationWarning -W default::FutureWarning

# Fails unless the tests catch nine in ten of the seeded faults. FAULTS picks some, by the start of their names.
test-faults: .venv/has-tests
	$(BIN)/python tests/faults/seeded.py $(FAULTS)

test-slurm: .venv/has-tests
	PATH="$(abspath $(BIN)):$$PATH" bash deploy/slurm/try.sh

# Without it, the tests of az:// are skipped. It needs npm.
azurite: .venv/node_modules/.bin/azurite-blob

.venv/node_modules/.bin/azurite-blob: | .venv/has-pip
	npm install --silent --no-save --no-audit --no-fund --prefix .venv azurite@3

# Without it, the tests of a real S3 server are skipped. It needs micromamba.
seaweedfs: .venv/seaweedfs/bin/weed

.venv/seaweedfs/bin/weed: | .venv/has-pip
	micromamba create --quiet --yes --prefix .venv/seaweedfs --override-channels --channel conda-forge seaweedfs=4.18

lint: .venv/has-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-tests
	$(BIN)/python docs/api.py build/api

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
	$(BIN)/python -m pip install --quiet -e ".[$(EXTRAS)]" $(TEST_GROUPS) --group deploy --group lint --group docs
	touch $@

.venv-lowest/has-lowest: pyproject.toml .venv-lowest/has-pip
	.venv-lowest/bin/python tests/support/lower_bounds.py > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet uv # pip's resolver does not finish with these bounds
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest -c .venv-lowest/bounds.txt -e ".[$(EXTRAS)]" $(TEST_GROUPS)
	touch $@

.venv-bench/has-peers: pyproject.toml .venv-bench/has-pip
	.venv-bench/bin/python -m pip install --quiet -e ".[plot]" --group bench
	touch $@
