PYTHON ?= python3
# Set FAISS=cpu or FAISS=gpu to overrule the detection. The faiss-gpu package exists for x86-64 Linux only.
FAISS ?= $(shell [ "$$(uname -sm)" = "Linux x86_64" ] && nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo gpu || echo cpu)
BIN := .venv/bin
INSTALLED := .venv/installed-$(FAISS)

.PHONY: demo test lint docs

demo: $(INSTALLED)-examples
	$(BIN)/python examples/demo.py $(ARGS)

test: $(INSTALLED)-dev
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

lint: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)-dev
	$(BIN)/mkdocs build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The two FAISS packages install the same files, so a switch removes both first.
.venv/faiss-$(FAISS): | $(BIN)/pip
	@if ls .venv/faiss-* >/dev/null 2>&1; then $(BIN)/pip uninstall -qy faiss-cpu faiss-gpu; fi
	@rm -f .venv/faiss-* .venv/installed-*
	@touch $@

$(INSTALLED)-%: pyproject.toml .venv/faiss-$(FAISS)
	$(BIN)/pip install --editable '.[$(FAISS),$*]'
	@touch $@
