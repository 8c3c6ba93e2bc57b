# SparseAutoencoder on the rows of an array file, which may be larger than memory.
# `python -m examples.sparse_autoencoder` writes this one; --data.path names your own.
seed_everything: 0
model:
  layer: SparseAutoencoder
  settings: {n_atoms: 1024, k: 16}
  lr: 0.003
data:
  class_path: torch_scsa.training.ArrayData
  init_args:
    path: out/activations.npy
trainer:
  max_epochs: 4
