EXAMPLES = conv_denoiser demo direction_of_arrival ecg fourier_image inpainting \
	learn_sensing_matrix posterior seismic train_unrolled unmixing

.PHONY: pictures
pictures: $(VENV)/.with-examples  ## Draw the pictures of the Python guides and the example scripts again
	$(BIN)/python make/pictures.py
	for name in $(EXAMPLES); do $(BIN)/python -m examples.$$name --out docs/images || exit; done
