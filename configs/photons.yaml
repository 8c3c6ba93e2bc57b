# Point sources behind a blur, seen as photon counts. SCSA-FIT is unrolled under the Poisson loss.
model:
  A: {n: 256, m: 256, kind: blur}
  layer: SCSAFIT
  settings:
    stages: 4
    iters: 4
    learn: [lam, step, sigma, momentum]
    nonneg: true
    loss: {name: Poisson, link: identity, background: 0.5}
  lr: 0.03
  anneal: true
data:
  class_path: torch_scsa.training.SyntheticData
  init_args:
    sparsity: 0.02
    photons: 30
    background: 0.5
trainer:
  max_epochs: 6
