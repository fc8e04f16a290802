PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo docs test test-slow lint

demo: .venv/cli
	$(BIN)/jax-blorc demo --force

docs: .venv/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "open build/docs/index.html"

test: .venv/test lint
	$(BIN)/pytest -n 2 --dist worksteal -m core --optimised
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not core"

test-slow: .venv/test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# One stamp file for each extra that has been installed.
.venv/cli .venv/docs .venv/test .venv/bench: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@
