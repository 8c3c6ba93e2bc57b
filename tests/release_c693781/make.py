"""Writes the files in this folder. It ran once, at commit c693781, whose behaviour they pin."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torch_scsa as ts
from tests.format_1.make import LAYERS as FIRST_LAYERS
from tests.format_1.make import RATIONAL, M, N, matrix
from torch_scsa import operators as ops
from torch_scsa.problems import make_problem, make_signals, measure
from torch_scsa.sklearn import SCSACoder, SCSARegressor

FOLDER, SIDE = Path(__file__).parent, 16
GROUPS, ROWS = torch.arange(M) // 2, torch.linspace(0, 2, N)
KEEP = torch.rand(SIDE, SIDE, generator=torch.Generator().manual_seed(2)) < 0.5
FIXED = {"lam": 0.1, "sigma_min": 2.0, "tol": 1e-6}
UNROLLED = {"stages": 3, "iters": 3, "learn": ("lam", "step", "sigma", "momentum")}


def blur():
    return ops.Convolution(torch.outer(*[torch.tensor([0.2, 0.6, 0.2])] * 2), (SIDE, SIDE))


def coils():
    ramp = torch.linspace(0.3, 1, SIDE).expand(SIDE, SIDE)
    return ops.Sense(torch.stack([ramp, 1j * ramp.T]), KEEP)


def frame():
    return ops.LocalDCT((SIDE, SIDE), size=4)


LAYERS = {
    **FIRST_LAYERS,
    "SCSA_known": lambda: ts.SCSA(matrix(), nonneg=True, groups=GROUPS, row_weights=ROWS, **FIXED),
    "SCSA_joint": lambda: ts.SCSA(matrix(), joint=True, fused=True, **FIXED),
    "SCSA_default": lambda: ts.SCSA(matrix()),
    "SCSA_sparse": lambda: ts.SCSA(ops.Sparse(matrix().to_sparse()), **FIXED),
    "SCSA_frame": lambda: ts.SCSA(ops.Mask(KEEP), transform=frame()),
    "SCSA_blur": lambda: ts.SCSA(blur(), transform=frame(), noise_std=0.01, nonneg=True),
    "SCSAFIT_known": lambda: ts.SCSAFIT(
        matrix(), nonneg=True, groups=GROUPS, row_weights=ROWS, noise_std=0.01, **UNROLLED
    ),
    "SCSAFIT_joint": lambda: ts.SCSAFIT(matrix(), joint=True, checkpoint=True, **UNROLLED),
    "SCSAFIT_operator": lambda: ts.SCSAFIT(blur(), **UNROLLED),
    "SCSAFIT_frame": lambda: ts.SCSAFIT(
        ops.Fourier(KEEP), transform=ops.Wavelet((SIDE, SIDE), "db2"), **UNROLLED
    ),
    "SCSAFIT_blur": lambda: ts.SCSAFIT(blur(), transform=frame(), noise_std=0.01, **UNROLLED),
    "SCSANet_known": lambda: ts.SCSANet(
        matrix(), layers=4, nonneg=True, groups=GROUPS, row_weights=ROWS
    ),
    "SCSANet_joint": lambda: ts.SCSANet(matrix(), layers=4, joint=True),
    "SCSANet_coils": lambda: ts.SCSANet(coils(), layers=4, noise_std=0.01),
    "SCSAConvNet": lambda: ts.SCSAConvNet(blur(), stages=2, repeats=1, noise_std=0.01),
    "SCSAConvNet_mask": lambda: ts.SCSAConvNet(
        ops.Mask(KEEP), stages=1, nonneg=True, noise_std=0.1
    ),
    "SparseLinear": lambda: ts.nn.SparseLinear(N, M, bias=True, iters=5),
    "SparseLinear_soft": lambda: ts.nn.SparseLinear(N, M, nonneg=True, sigma=torch.inf),
    "SparseConv2d": lambda: ts.nn.SparseConv2d(2, 4, 3, padding="same", bias=True, nonneg=True),
}
ESTIMATORS = {
    "regressor": lambda A: SCSARegressor(alphas=8),
    "regressor_known": lambda A: SCSARegressor(alphas=8, positive=True, groups=GROUPS.numpy()),
    "coder": lambda A: SCSACoder(A.T, transform_algorithm="fit", noise_std=0.01),
    "coder_count": lambda A: SCSACoder(A.T, transform_n_nonzero_coefs=2, split_sign=True),
}
EXACT = {
    "fit": {"method": "fit", "noise_std": 0.01},
    "it": {"method": "it", "noise_std": 0.01},
    "lp": {"method": "lp"},
    "fit_rational": {"method": "fit", "lam": 0.05, "options": RATIONAL},
    "fit_known": {"method": "fit", "noise_std": 0.01, "nonneg": True, "groups": GROUPS},
    "fit_joint": {"method": "fit", "noise_std": 0.01, "joint": True, "row_weights": ROWS},
    "it_target": {"method": "it", "weights": torch.linspace(0, 2, M), **FIXED},
}
CONFIG = """\
model:
  A: {n: 12, m: 24}
  layer: SCSAFIT
  settings: {stages: 2, iters: 3, learn: [lam, sigma], nonneg: true}
  learn_A: true
data:
  class_path: SyntheticData
  init_args: {sparsity: 2, snr_db: 30, batch_size: 4, steps_per_epoch: 2, test_size: 10}
trainer: {max_epochs: 2, accelerator: cpu}
"""


def layer_input(name, layer):
    if not hasattr(layer, "A"):
        return torch.randn(3, 2, 8, 8) if name == "SparseConv2d" else torch.randn(3, N)
    if not torch.is_tensor(layer.A) and len(layer.A.in_shape) == 2:
        image = torch.outer(*[torch.linspace(0, 5, SIDE).sin()] * 2) + 1
        return layer.A(image + 0.05 * torch.randn(2, SIDE, SIDE))
    A = layer.A if torch.is_tensor(layer.A) else layer.A(torch.eye(M)).T
    x = make_signals(3, M, 2, "rademacher", seed=1).abs()
    return measure(A, x.to(A.dtype), noise_std=0 if name.endswith(("lp", "default")) else 0.01)


def record_layers():
    layers, plain = {}, {}
    for name, build in LAYERS.items():
        layer = layers[name] = build()
        b = layer_input(name, layer).detach()
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.add_((0.2 * parameter + 0.01) * torch.rand_like(parameter))
        leaf = b.clone().requires_grad_()
        x = layer(leaf)
        grad = torch.autograd.grad(x.abs().square().sum(), leaf)[0]
        plain[name] = {"state": layer.state_dict(), "b": b, "x": x.detach(), "grad": grad}
    return layers, plain


def apply(estimator, A, b):
    return estimator.predict(A) if hasattr(estimator, "predict") else estimator.transform(b)


def fitted(name, A, b):
    estimator = ESTIMATORS[name](A)
    return estimator.fit(A, b[0]) if hasattr(estimator, "predict") else estimator.fit(b)


def record_checkpoint():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.yaml").write_text(CONFIG)
        command = [sys.executable, "-m", "torch_scsa", "fit", "--config", "tiny.yaml"]
        subprocess.run(command, cwd=folder, check=True)
        shutil.copy(next(Path(folder).rglob("step_4.ckpt")), FOLDER / "scsafit.ckpt")
    b = torch.randn(3, 12)
    return {"b": b, "x": ts.load_checkpoint(FOLDER / "scsafit.ckpt")(b).detach()}


def main():
    torch.manual_seed(2)
    layers, plain = record_layers()
    A, _, x = make_problem(N, M, 2, batch=3, seed=2, dtype=torch.float64)
    b = measure(A, x.abs(), noise_std=0.01)
    solutions = {name: ts.solve(A, b, **settings) for name, settings in EXACT.items()}
    plain["exact"] = {"A": A, "b": b, **{name: vars(s) for name, s in solutions.items()}}
    estimators = {name: fitted(name, A.numpy(), b.numpy()) for name in ESTIMATORS}
    for name, estimator in estimators.items():
        plain[name] = torch.tensor(apply(estimator, A.numpy(), b.numpy()))
    plain["checkpoint"] = record_checkpoint()
    records = [solutions["fit"], RATIONAL, ts.Status.MAX_ITER, ts.ConvergenceWarning("text")]
    files = {"layers": layers, "estimators": estimators, "records": records, "tensors": plain}
    for name, value in files.items():
        torch.save(value, FOLDER / f"{name}.pt")


if __name__ == "__main__":
    main()
