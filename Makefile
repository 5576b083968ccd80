PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test check install

demo: $(READY)
	$(BIN)/lightning-fp run j2_diffusion --out runs/j2-$$(date +%Y%m%d-%H%M%S)

test: check
	$(BIN)/pytest -n 2 --dist worksteal

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,forces]"
	touch $@
