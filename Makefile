# Every target first installs what it needs into .venv, at the versions in constraints.txt.
PYTHON ?= python3
PY := .venv/bin/python
INSTALL := $(PY) -m pip install --disable-pip-version-check --constraint constraints.txt --editable
READY := .venv/installed-dev
PAPER := $(sort $(wildcard notebooks/0[1-6]*.ipynb notebooks/1[01]_*.ipynb))

.PHONY: help setup run test lint site lab reproduce benchmarks

help: ## list these targets
	@sed -n 's/^\([a-z]*\):.*## /\1|/p' Makefile | awk -F '|' '{printf "make %-11s %s\n", $$1, $$2}'

setup: $(READY) ## install everything into .venv

run: $(READY) ## run the paper's experiments with short budgets, into build/run
	rm -rf build/run
	@for notebook in $(PAPER); do \
		name=$$(basename $$notebook .ipynb); \
		sh compendium/python -m compendium.run $$notebook --output build/run/$${name#*_} || exit; \
	done
	@$(PY) -m compendium.summary build/run
	@echo "These runs are short. Figures and executed notebooks: build/run/"
	@echo "The results at full length: paper_figures/verdict.md and summary.md"

# The tests start about a hundred interpreters, which must not each compile the library anew.
test: lint ## run ruff, mypy, the tests, the docstrings' examples and every notebook; build the site
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(PY) -m pytest --quiet \
		--numprocesses 2 --dist loadfile --nbval-lax --nbval-current-env \
		--doctest-modules tests notebooks gpcbo
	$(PY) -m compendium.site

lint: $(READY) ## run ruff and mypy alone
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

site: $(READY) ## build the web site from the stored results, into build/site
	$(PY) -m compendium.site

lab: $(READY) ## open the notebooks in JupyterLab
	PATH="$$PWD/.venv/bin:$$PATH" $(PY) -m jupyterlab notebooks/00_index.ipynb --notebook-dir=. $(LAB_OPTIONS)

reproduce: $(READY) ## run the whole pipeline again, into paper_figures
	$(PY) -m dvc repro --force

benchmarks: .venv/installed-benchmark ## time the library against its peers (installs JAX and CasADi)
	@for script in $(sort $(wildcard benchmarks/[a-z]*.py)); do \
		echo "== $$script"; PYTHONPATH=tests $(PY) $$script || exit; \
	done

.venv/installed-%: pyproject.toml constraints.txt
	@test -x .venv/bin/pip || { \
		$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
			echo "gpcbo needs Python 3.11 or later. Name one: make PYTHON=python3.13 setup"; exit 1; }; \
		$(PYTHON) -m venv .venv; }
	$(INSTALL) '.[$*]'
	touch $@
