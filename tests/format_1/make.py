"""Writes the files in this folder. It ran once, at commit a3187f4, whose format they pin."""

from pathlib import Path

import torch
from torch import nn

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_signals, measure

N, M = 16, 32


def matrix(**options):
    return make_matrix(N, M, seed=1, **options)


def sampled_cosines():
    return ops.Mask(torch.randperm(M, generator=torch.Generator().manual_seed(1))[:N], M) @ ops.DCT(
        M
    )


RATIONAL = ts.Options(c=0.3, penalty="rational")
LAYERS = {
    "SCSA": lambda: ts.SCSA(matrix(), lam=nn.Parameter(torch.tensor(0.1)), sigma_min=2.0, tol=1e-6),
    "SCSA_lp": lambda: ts.SCSA(matrix(), method="lp", options=RATIONAL),
    "SCSA_operator": lambda: ts.SCSA(sampled_cosines(), method="fit", noise_std=0.01),
    "SCSAFIT_exact": lambda: ts.SCSAFIT(matrix(), noise_std=0.01, weights=torch.linspace(1, 2, M)),
    "SCSAFIT_unrolled": lambda: ts.SCSAFIT(
        matrix(), stages=3, iters=3, learn=("lam", "step"), options=RATIONAL
    ),
    "SCSANet": lambda: ts.SCSANet(matrix(), layers=4),
    "SCSANet_complex": lambda: ts.SCSANet(matrix(dtype=torch.complex64), layers=4, noise_std=0.01),
    "SCSANet_rows": lambda: ts.SCSANet(sampled_cosines(), layers=4),
    "SCSANet_operator": lambda: ts.SCSANet(matrix() @ ops.Wavelet(M, "db2").H, layers=4),
}


def main():
    folder, generator = Path(__file__).parent, torch.Generator().manual_seed(1)
    x, layers, plain = make_signals(3, M, 2, "rademacher", seed=1), {}, {}
    for name, build in LAYERS.items():
        layer = layers[name] = build()
        A = layer.A if torch.is_tensor(layer.A) else layer.A(torch.eye(M)).T
        b = measure(A, x.to(A.dtype), noise_std=0 if name == "SCSA_lp" else 0.01)
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.mul_(1 + 0.2 * torch.rand(parameter.shape, generator=generator))
            plain[name] = {"state": layer.state_dict(), "b": b, "x": layer(b)}
    solution = layers["SCSA"].solve(plain["SCSA"]["b"])
    plain["solution"] = {name: value.detach() for name, value in vars(solution).items()}
    records = [solution, RATIONAL, ts.Status.MAX_ITER, ts.ConvergenceWarning("text")]
    for name, value in {"layers": layers, "records": records, "tensors": plain}.items():
        torch.save(value, folder / f"{name}.pt")


if __name__ == "__main__":
    main()
