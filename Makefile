# Needs only Python 3.11+ and make. Each target builds its own virtual environment.
PYTHON ?= python3
BENCH ?= --quick

QUICK_TESTS = tests/api/test_answers.py tests/api/test_input.py tests/api/test_docstrings.py tests/backends \
	tests/engine/test_nesting.py tests/report/test_reports.py tests/tasks/pairs tests/tasks/profile

.PHONY: demo quick test oldest test-gpu lint bench

demo: .venv-demo/ready
	mkdir -p build
	.venv-demo/bin/momenti demo -o build/demo.html --force

# It leaves out the emulated GPU, and the tests that start other programs or read recorded series.
quick: lint
	MOMENTI_DATA= .venv/bin/python -m pytest -n 2 --dist worksteal -q -k "not emulator" --ignore tests/backends/cuda $(QUICK_TESTS)

test: .venv/ready
	.venv/bin/python -m pytest -n 2 --dist worksteal

oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -n 2 --dist worksteal $(TESTS)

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

# Each lower bound in pyproject.toml becomes the one version that pip may take.
.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '"[[:alnum:].-]+(\[[a-z]+\])?>=[0-9.]+' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/pins.txt --editable ".[test]"
	touch $@
