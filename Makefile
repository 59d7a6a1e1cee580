PYTHON ?= python3
# The boxes that `make bundle` builds for. BOX_PYTHON may list several versions, and BOX_GLIBC is the oldest to serve.
BOX_CPU ?= $(shell uname -m)
BOX_PYTHON ?= $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BOX_GLIBC ?= 2.28
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest -n 5 --dist worksteal
# The tests start the command hundreds of times, which is slow without bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo servers test test-long test-influx lint bundle bench soak clean

demo: .venv/installed
	$(BIN)/heatclamp demo

# Without these, many tests are skipped.
servers:
	tests/install-servers.sh

test: .venv/installed-dev
	$(PYTEST) -m "not long"

test-long: .venv/installed-dev
	$(PYTEST) -m long

# With TEST_INFLUX, this runs against your own server; see docs/influxdb.md.
test-influx: .venv/installed-dev
	$(BIN)/pytest tests/storage/influx/test_any_server.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bundle: | $(BIN)/python
	$(INSTALL) packaging
	$(BIN)/python deploy/bundle.py --cpu '$(BOX_CPU)' --python '$(BOX_PYTHON)' --glibc '$(BOX_GLIBC)'

# Neither runs in CI. ONLY picks parts by name, as in: make bench ONLY="csv help"
bench: .venv/installed-dev
	benchmarks/fetch-peers.sh
	$(BIN)/python benchmarks/bench.py $(ONLY)

soak: .venv/installed-dev
	benchmarks/fetch-peers.sh
	$(BIN)/python benchmarks/soak.py $(ONLY)

clean:
	rm -rf .venv .servers build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	deploy/fit-processor.sh $(BIN)/python
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	deploy/fit-processor.sh $(BIN)/python
	touch $@ .venv/installed
