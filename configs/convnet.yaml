# The run behind SCSAConvNet(pretrained=True). For your own images, add --data.images FOLDER.
model:
  layer: SCSAConvNet
  settings: {repeats: 0}
  lr: 0.004
  anneal: true
data:
  class_path: torch_scsa.training.ImageData
  init_args:
    tasks: {blocks: 42, fourier: 22, coils: 5, inpainting: 12, blur: 9, denoising: 10}
    batch_size: 3
    steps_per_epoch: 1000
trainer:
  max_epochs: 12
  gradient_clip_val: 1.0
  log_every_n_steps: 100
