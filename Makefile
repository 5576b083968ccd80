PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test quick check docs install

demo: $(READY)
	$(BIN)/lightning-fp run j2_diffusion --out runs/j2-$$(date +%Y%m%d-%H%M%S)

test: check docs
	$(BIN)/pytest -n 2 --dist worksteal

# Those that train nothing and simulate little.
QUICK := tests/bounds tests/models tests/numerics tests/solution tests/space/messages \
	tests/space/mechanics tests/problems/test_problems.py tests/test_contracts.py

quick: check
	$(BIN)/pytest -n 2 --dist worksteal $(QUICK)

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(READY)
	$(BIN)/mkdocs build

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,docs,forces]"
	touch $@
