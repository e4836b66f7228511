PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.dev
# One core for each of pytest's workers.
PYTEST := FKLIB_CORES=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

export PATH := $(CURDIR)/$(BIN):$(PATH)
# Python compiles a module at its first import, which is quicker than having pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: book serve pdf test lint unit notebooks browser sweep oldest kernels lab bench calibration mutants clean

book: .venv/.book kernels node_modules/.installed
	$(BIN)/python -m tools.build_book

serve: book
	$(BIN)/python -m tools.serve $(if $(PORT),--port $(PORT))

kernels: .venv/.book
	$(BIN)/python tools/compile_kernels.py

pdf: $(READY) book
	$(BIN)/python tools/get_browser.py
	$(BIN)/python -m tools.build_pdf

# The stages overlap, to keep every core busy. The chapters go first, under nbval: they compile most
# of the kernels, and the pages are built from their outputs.
test: $(READY)
	$(MAKE) --no-print-directory --jobs 2 --output-sync=target lint notebooks
	$(MAKE) --no-print-directory --jobs 2 --output-sync=target browser unit

lint: $(READY) node_modules/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npm run --silent lint

unit: $(READY) kernels
	$(PYTEST) --ignore tests/browser

notebooks: .venv/.book kernels
	$(BIN)/python -m tools.run_chapters $(CHAPTERS)

browser: $(READY) book node_modules/.installed
	$(BIN)/python tools/get_browser.py
	$(PYTEST) tests/browser

sweep: $(READY) book node_modules/.installed
	$(BIN)/python tools/get_browser.py
	$(PYTEST) -m sweep

# The library's tests under the lowest version of each dependency that pyproject.toml allows.
# The stored samples are left out: they hold objects of newer versions of NumPy and SciPy.
oldest: $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python _build/oldest
	$(BIN)/uv pip install --quiet --python _build/oldest --resolution lowest-direct \
		--editable ".[display,tables,dask,arviz]"
	$(BIN)/uv pip install --quiet --python _build/oldest hypothesis pytest pytest-xdist
	FKLIB_CORES=1 _build/oldest/bin/pytest -q -n auto \
		--ignore tests/browser --ignore tests/compat --ignore tests/project

lab: .venv/.lab book
	$(BIN)/python -m tools.open_lab

bench: $(READY)
	$(BIN)/python -m benchmarks

calibration: $(READY)
	FKLIB_CORES=1 $(BIN)/python -m benchmarks.calibration

mutants: $(READY)
	$(BIN)/python tools/mutate.py

clean:
	rm -rf _build

.venv/.book .venv/.lab .venv/.dev: .venv/.%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	touch $(if $(filter dev,$*),.venv/.book .venv/.lab) $@

node_modules/.installed: package.json | .venv/.book
	$(BIN)/npm install --no-package-lock --no-audit --no-fund
	touch $@
