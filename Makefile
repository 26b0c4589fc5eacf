# Needs only Python 3.11+ and make. Each target builds its own virtual environment.
PYTHON ?= python3
BENCH ?= --quick
BUILDAH ?= buildah
IMAGE ?= momenti

QUICK_TESTS = tests/api/test_answers.py tests/api/test_input.py tests/api/test_docstrings.py tests/backends \
	tests/engine/test_nesting.py tests/report/test_reports.py tests/tasks/pairs tests/tasks/profile

.PHONY: demo quick test oldest test-gpu lint bench image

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

# Builds the container, and tries it as a user who is not root. BUILD_FLAGS go to `buildah build`.
image:
	$(BUILDAH) build $(BUILD_FLAGS) -t $(IMAGE) .
	box=$$($(BUILDAH) from --pull-never $(IMAGE)) && trap '$(BUILDAH) rm $$box' EXIT && \
	$(BUILDAH) run --user 4321 --workingdir /tmp $$box -- sh -ec 'test $$(id -u) != 0; momenti doctor; momenti demo; \
		python -c "import numpy; numpy.save(\"walk.npy\", numpy.random.randn(20000, 3).cumsum(0))"; \
		momenti find walk.npy -w 100 -o walk.html'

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
