ACCELERATOR = import torch; print(torch.accelerator.current_accelerator().type if torch.accelerator.is_available() else "")

.PHONY: test-gpu
test-gpu: $(VENV)/.torch  ## Run the core tests and the race on this machine's accelerator
	@device=$$($(BIN)/python -c '$(ACCELERATOR)') || exit; \
	if [ -z "$$device" ]; then \
		echo "No accelerator: the torch in $(VENV) sees no GPU (CUDA, MPS or other). Nothing was run."; \
	else \
		$(MAKE) $(VENV)/.with-test $(VENV)/.with-bench && \
		$(BIN)/python -m pytest tests/test_devices.py tests/test_precision.py -k "$$device" && \
		$(BIN)/python -m benchmarks.race --device "$$device" --threads 1; \
	fi
