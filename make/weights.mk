.PHONY: weights

weights: $(VENV)/.with-examples  ## Train the weights of SCSAConvNet again, in under an hour
	OMP_NUM_THREADS=1 $(BIN)/python -m torch_scsa.training fit --config configs/convnet.yaml
	$(BIN)/python -m torch_scsa.training._ship runs/convnet
