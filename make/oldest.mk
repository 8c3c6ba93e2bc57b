# The lower bounds in pyproject.toml. On Linux this torch is a download of several GB.
OLDEST = torch==2.6.0 numpy==1.26.0
OLDEST_TESTS = threshold paper_methods auto inputs gradients layers fused fixed_length \
	higher_derivatives backward_precision losses bounds unrolled_losses

.venv-oldest/.installed: pyproject.toml make/oldest.mk
	test -x .venv-oldest/bin/pip || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet $(OLDEST)
	.venv-oldest/bin/pip install --quiet $(OLDEST) --editable ".[wavelets]" \
		hypothesis mpmath pyproximal pytest scikit-image scikit-learn scipy
	touch $@

.PHONY: test-oldest
test-oldest: .venv-oldest/.installed  ## Run the core tests on the oldest supported torch and NumPy
	OMP_NUM_THREADS=1 .venv-oldest/bin/python -m pytest $(OLDEST_TESTS:%=tests/test_%.py)
