PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test check fuzz benchmark

demo: $(VENV)/installed
	$(BIN)/orbitq solve call_center

test: check
	sh scripts/install-chromium.sh
	$(BIN)/pytest -q -n auto --dist loadfile

check: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Many more random cases than `make test` tries, within 8 GB of address space and an hour.
fuzz: $(VENV)/installed-dev
	ulimit -v 8000000 && ORBITQ_FUZZ_EXAMPLES=10000 timeout 3600 $(BIN)/pytest -q -k fuzz

benchmark: $(VENV)/installed-dev $(VENV)/installed-peers
	$(BIN)/python benchmarks/everything.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
