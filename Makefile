# Needs only Python 3.11+ and make. Each target builds its own virtual environment.
PYTHON ?= python3
BENCH ?= --quick

.PHONY: demo test test-gpu lint bench

demo: .venv-demo/ready
	mkdir -p build
	.venv-demo/bin/momenti demo -o build/demo.html --force

test: .venv/ready
	.venv/bin/python -m pytest -n 2 --dist worksteal

# Fails where there is no GPU.
test-gpu: .venv/ready
	.venv/bin/python -m pytest -m gpu -x

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

bench: .venv/ready
	.venv/bin/python -m bench $(BENCH)

.venv/ready: EXTRA = dev
.venv-demo/ready: EXTRA = plot
.venv/ready .venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[$(EXTRA)]"
	touch $@
