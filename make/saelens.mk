# SAELens brings many packages, so it gets its own environment. The example downloads distilgpt2.
PYTHON ?= python3

.venv-saelens/.installed: pyproject.toml constraints.txt make/saelens.mk
	test -x .venv-saelens/bin/pip || $(PYTHON) -m venv .venv-saelens
	.venv-saelens/bin/pip install --quiet --constraint constraints.txt torch
	.venv-saelens/bin/pip install --quiet --constraint constraints.txt \
		sae-lens hypothesis pytest --editable ".[language]"
	touch $@

.PHONY: test-saelens
test-saelens: .venv-saelens/.installed  ## Test the SAELens integration and the language-model example
	.venv-saelens/bin/python -m pytest tests/saelens torch_scsa/saelens.py
