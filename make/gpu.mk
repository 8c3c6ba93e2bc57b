ACCELERATOR = import torch; print(torch.accelerator.current_accelerator().type if torch.accelerator.is_available() else "")

.PHONY: test-gpu
test-gpu: $(VENV)/.torch  ## Run the device tests, a CUDA graph beside batched-omp, and the race, on an accelerator
	@device=$$($(BIN)/python -c '$(ACCELERATOR)') || exit; \
	if [ -z "$$device" ]; then \
		echo "No accelerator: the torch in $(VENV) sees no GPU (CUDA, MPS or other). Nothing was run."; \
	else \
		$(MAKE) $(VENV)/.with-test $(VENV)/.with-bench && \
		$(BIN)/python -m pytest tests/test_devices.py tests/test_precision.py tests/test_fixed_length.py \
			-k "$$device"; tests=$$?; \
		$(BIN)/python -m benchmarks.gpu --device "$$device" && \
		$(BIN)/python -m benchmarks.race --device "$$device" --threads 1 && exit $$tests; \
	fi
