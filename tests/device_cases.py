"""One small use of each solver, operator and layer, on a device that the caller names."""

import warnings
from contextlib import ExitStack
from functools import cache, partial

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator
from torch import nn

import torch_scsa as ts
from torch_scsa import operators as ops

N, M, SIDE = 48, 64, 16
_rng = np.random.default_rng(0)
MATRIX = _rng.standard_normal((N, M), np.float32) / N**0.5
KEEP = _rng.permutation(M) < N
PIXELS = _rng.random((SIDE, SIDE)) < 0.6
KERNELS = _rng.standard_normal((2, 2, 5), np.float32)
COILS = np.exp(1j * _rng.random((2, SIDE, SIDE))).astype(np.complex64)
ROWS = np.float32(_rng.random((2, N)) > 0.1)
IMAGE = np.float32(np.add.outer(np.sin(np.arange(SIDE) / 3), np.cos(np.arange(SIDE) / 4)))

SENSING = {
    "dense": lambda: torch.tensor(MATRIX),
    "parameter": lambda: nn.Parameter(torch.tensor(MATRIX)),
    "tall": lambda: torch.tensor(MATRIX.T),
    "complex": lambda: ts.problems.make_matrix(N, M, "fourier"),
    "coherent": lambda: ts.problems.make_matrix(N, M, "correlated"),
    "conditioned": lambda: ts.problems.make_matrix(N, M, "conditioned"),
    "ricker": lambda: ts.problems.make_matrix(N, 24, "ricker"),
    "per sample": lambda: torch.tensor(np.stack([MATRIX, MATRIX[::-1]])),
    "mask": lambda: ops.Mask(KEEP) @ ops.DCT(M),
    "fourier": lambda: ops.Fourier(KEEP) @ ops.Wavelet(M, "db2"),
    "product": lambda: MATRIX @ ops.DCT(M),
    "convolution": lambda: ops.Convolution(KERNELS, 16, stride=2),
    "sparse": lambda: ops.Sparse(scipy.sparse.csr_array(MATRIX)),
    "scipy": lambda: ops.as_operator(aslinearoperator(MATRIX)),
    "function": lambda: ops.FromFunction(lambda x: x + x.roll(1, -1) / 2, M),
    "inpainting": lambda: ops.Mask(PIXELS),
    "coils": lambda: ops.Sense(COILS, PIXELS),
    "blur": lambda: ops.Convolution(np.float32([[0, 1, 0], [1, 6, 1], [0, 1, 0]]), (SIDE, SIDE)),
}


def made(make, device):
    """`make()`, moved to `device` only if it had no reason to be made there."""
    default = torch.get_default_device()
    if default.type in (device.type, "meta"):
        with device:
            return make()
    thing = make()
    return nn.Parameter(thing.to(device)) if isinstance(thing, nn.Parameter) else thing.to(device)


def problem(kind, device):
    A = made(SENSING[kind], device)
    shape = A.shape[-1:] if isinstance(A, torch.Tensor) else A.in_shape
    if shape == IMAGE.shape:
        return A, A(torch.tensor(IMAGE, device=device))
    x = made(partial(ts.problems.make_signals, 2, int(np.prod(shape)), 3), device)
    x = x.abs().reshape(2, *shape)
    if isinstance(A, torch.Tensor):
        return A, ts.problems.measure(A.detach(), x.to(A.dtype), noise_std=0.003)
    return A, A(x)


def differentiated(function, b):
    x = function(b.requires_grad_())
    if x.requires_grad:
        x.abs().square().sum().backward()
        assert b.grad.isfinite().all()
    return x.detach()


def solving(kind, device, solver=ts.solve, **settings):
    A, b = problem(kind, device)
    if "transform" in settings:
        # A few steps dispatch all that the many to convergence would.
        settings |= {"transform": made(settings["transform"], device), "max_iter": 4}
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore" if "max_iter" in settings else "error", ts.ConvergenceWarning
        )
        return differentiated(lambda b: solver(A, b, **settings).x, b)


def counting(loss, device):
    A, b = problem("dense", device)
    return differentiated(lambda b: ts.solve(A, b, loss=loss, lam=0.3).x, (b > 0).float())


def through(kind, make, device):
    A, b = problem(kind, device)
    return differentiated(made(partial(make, A), device), b)


def coding(make, shape, device):
    # Built on the host, where a seed gives the same atoms.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        layer = make(iters=3, bias=True, device="cpu").to(device)
    x = torch.tensor(MATRIX, device=device).reshape(shape)
    return differentiated(lambda x: layer.decode(layer(x, lam=0.1, row_weights=1 + x.abs())), x)


def autoencoding(device):
    x = torch.tensor(MATRIX.T, device=device)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        layer = ts.nn.SparseAutoencoder(N, 80, k=4, iters=2, device="cpu").to(device)
    trained = [differentiated(layer, batch.clone()) for batch in x.split(32)]
    return torch.cat([*trained, differentiated(layer.eval(), x)])


def believing(kind, device, **settings):
    A, b = problem(kind, device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        found = ts.posterior(A, b, draws=1, **settings)
    return torch.stack([found.inclusion, found.mean, found.std, *found.interval()])


def thresholding(device):
    def both(v):
        return ts.scsa_threshold(v, 0.2, 0.1) + ts.lambertw(v.abs())

    return differentiated(both, torch.tensor(MATRIX, device=device))


def locating(device):
    t = torch.arange(24.0, device=device)

    def pulse(delay):
        return (-(t - delay[..., None]).square() / 8).exp()

    b = pulse(t[5::10] + 0.3).sum(0) + 0.05 * torch.tensor(MATRIX[:2, :24], device=device)
    return differentiated(lambda b: ts.locate(pulse, b, t).positions, b)


def scoring(device):
    x = torch.tensor(MATRIX, device=device)
    scores = (getattr(ts.metrics, name)(x + x.square(), x) for name in ts.metrics.__all__)
    return torch.cat([score.reshape(-1) for score in scores])


FRAME = partial(ops.LocalDCT, (SIDE, SIDE), size=4)
IMAGING = ("inpainting", "coils", "blur")
FREE = ts.Options(memory_limit=1)
GROUPS = np.arange(M) // 2
SETTINGS = {
    "fit": {"method": "fit", "lam": 0.3},
    "it": {"method": "it", "lam": 0.5},
    "lp": {"method": "lp"},
    "given": {"lam": [0.1, 0.2], "sigma_min": 1.0, "weights": np.float32(np.arange(M) > 0)},
    "start": {"noise_std": 0.003, "x0": np.zeros(M, "f4"), "tol": 1e-3},
    "unfactored": {"options": FREE, "lam": 0.2},
    "nonneg": {"nonneg": True},
    "groups": {"groups": GROUPS},
    "joint": {"joint": True},
    "row weights": {"row_weights": ROWS},
    "all structure": {"nonneg": True, "groups": GROUPS, "joint": True, "row_weights": ROWS},
    "robust": {"loss": ts.losses.Robust(), "row_weights": ROWS},
    "clipped": {"loss": ts.losses.Clipped(high=9.0), "method": "fit"},
    "portfolio": {"bounds": (0, 0.5), "total": 1, "max_nonzeros": 2},
    "bounded groups": {"bounds": (0, 0.5), "groups": GROUPS, "lam": 0.1},
    "structured fit": {"method": "fit", "lam": 0.3, "nonneg": True, "groups": GROUPS},
}
BASELINES = {
    **dict.fromkeys(["basis_pursuit", "reweighted_l1", "lp_quasinorm"], {}),  # noqa: RUF024
    **{name: {"lam": 0.3, "tol": 1e-3} for name in ("fista", "ist", "ist_p", "scad")},
    "ilt": {"lam": 0.01, "tol": 1e-2},
    "sl0": {"c": 0.3},
    "robust_sl0": {"noise_std": 0.003, "c": 0.3},
    "oracle": {"support": np.arange(M) < 9},
}
LAYERS = {
    "SCSA": ts.SCSA,
    "SCSAFIT": partial(ts.SCSAFIT, stages=2, iters=2, learn=("lam", "step")),
    "SCSANet": partial(ts.SCSANet, layers=2),
}
CASES = {
    **{kind: partial(solving, kind) for kind in SENSING if kind not in IMAGING},
    **{name: partial(solving, "dense", **given) for name, given in SETTINGS.items()},
    "weighted operator": partial(solving, "mask", row_weights=ROWS),
    "robust on close columns": partial(solving, "ricker", loss=ts.losses.Robust()),
    "counts": partial(counting, ts.losses.Poisson("identity", 1.0)),
    "labels": partial(counting, ts.losses.Logistic()),
    "joint operator": partial(solving, "fourier", joint=True),
    **{
        name: partial(solving, "dense", solver=getattr(ts.baselines, name), **given)
        for name, given in BASELINES.items()
    },
    **{kind: partial(solving, kind, transform=FRAME, noise_std=0.05) for kind in IMAGING},
    "spectrogram with channels, robust": partial(
        solving, "inpainting", transform=partial(ops.STFT, IMAGE.shape, 8), loss=ts.losses.Robust()
    ),
    "wavelet frame": partial(
        solving, "inpainting", transform=partial(ops.Wavelet, IMAGE.shape, "haar")
    ),
    **{
        f"{name}, {kind}": partial(through, kind, make)
        for name, make in LAYERS.items()
        for kind in ("dense", "parameter", "complex", "product")
    },
    "SCSAFIT, frame": partial(
        through, "blur", lambda A: ts.SCSAFIT(A, stages=2, iters=1, transform=FRAME())
    ),
    "posterior by messages": partial(believing, "dense"),
    "posterior by chains": partial(believing, "ricker", nonneg=True, groups=np.arange(24) // 2),
    "fixed length": partial(solving, "dense", iters=8, weights=np.float32(np.arange(M) > 0)),
    "SCSAConvNet": partial(through, "coils", partial(ts.SCSAConvNet, stages=1)),
    "SparseLinear": partial(coding, partial(ts.nn.SparseLinear, M, 80, nonneg=True), (N, M)),
    "SparseConv2d": partial(coding, partial(ts.nn.SparseConv2d, 3, 8, 4, 2, 1), (4, 3, 16, 16)),
    "SparseAutoencoder": autoencoding,
    "locate": locating,
    "threshold": thresholding,
    "metrics": scoring,
}


@cache
def on_the_cpu(name):
    return CASES[name](torch.device("cpu"))


def check(name, device, *contexts):
    """The case gives on `device`, within `contexts`, what it gives on the CPU."""
    expected = on_the_cpu(name)
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        found = CASES[name](device)
        assert (found.device.type, found.dtype) == (device.type, expected.dtype)
        found = found.cpu()
    # Another order of summation may stop a solve an iteration apart.
    assert ts.metrics.nmse(found, expected) < -30
