# `make run` and `make test` set up everything they need, the virtual environment included.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# napari's viewer needs OpenGL, so on Linux the tests always get a virtual screen of their own.
ifeq ($(shell uname -s),Linux)
SCREEN := xvfb-run --auto-servernum --server-args="-screen 0 1600x1000x24"
endif

.PHONY: run test lint docs install-check clean

run: $(VENV)/.all
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh .ci/system-libraries || true; fi
	$(BIN)/stnltv demo

test: $(VENV)/.test
	sh .ci/system-libraries
	OPENBLAS_NUM_THREADS=1 $(SCREEN) $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/npe2 validate src/napari_stnltv/napari.yaml

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

install-check: $(VENV)/.all $(VENV)/.lint
	$(BIN)/python .ci/check_install.py

clean:
	rm -rf $(VENV) site dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	@touch $@
