"""The public interface. A change here is a change that users will notice."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_scsa as ts

ROOT = Path(__file__).parents[1]

# Every public name with its signature, or None if it has no signature of its own.
API = {
    "torch_scsa": {
        "SCSA": (
            "(A, *, method='auto', noise_std=None, lam=None, sigma_min=None, weights=None, "
            "x0=None, tol=None, max_iter=None, fused=False, progress=False, options=None, "
            "transform=None, nonneg=False, groups=None, joint=False, row_weights=None, "
            "max_nonzeros=None, max_residual=None, iters=None, loss=None, bounds=None, total=None)"
        ),
        "SCSAFIT": (
            "(A, *, noise_std=None, lam=None, stages=None, iters=None, learn=(), "
            "checkpoint=False, weights=None, sigma_min=None, x0=None, tol=None, max_iter=None, "
            "fused=False, progress=False, options=None, transform=None, "
            "nonneg=False, groups=None, joint=False, row_weights=None, loss=None, bounds=None, "
            "total=None)"
        ),
        "ConvergenceWarning": None,
        "Options": (
            "(*, c=0.1, eps1=None, eps2=None, sigma0_factor=8.0, penalty='exponential', "
            "memory_limit=2147483648)"
        ),
        "SCSAConvNet": (
            "(A=None, *, shape=None, noise_std=None, stages=13, repeats=2, pretrained=False, "
            "nonneg=False, row_weights=None, fused=False)"
        ),
        "SCSANet": (
            "(A, *, layers=16, noise_std=None, checkpoint=False, nonneg=False, groups=None, "
            "joint=False, row_weights=None)"
        ),
        "Posterior": None,
        "Route": None,
        "Solution": "(x, status, n_iter, lam, sigma, residual_norm, route=None, noise_std=None)",
        "Sources": "(count, positions, x, std, x_std, noise_std, status)",
        "Status": None,
        "baselines": None,
        "lambertw": "(z)",
        "load_checkpoint": "(path, *, A=None)",
        "locate": (
            "(atom, b, grid, *, noise_std=None, nonneg=False, joint=False, loss=None, "
            "max_nonzeros=None, periodic=False, row_weights=None)"
        ),
        "losses": None,
        "metrics": None,
        "nn": None,
        "operators": None,
        "posterior": (
            "(A, b, *, noise_std=None, nonneg=False, groups=None, joint=False, row_weights=None, "
            "loss=None, seed=0, draws=128)"
        ),
        "problems": None,
        "scsa_threshold": "(v, lam, sigma, *, nonneg=False)",
        "solve": (
            "(A, b, *, method='auto', noise_std=None, lam=None, sigma_min=None, weights=None, "
            "x0=None, tol=None, max_iter=None, fused=False, progress=False, options=None, "
            "transform=None, nonneg=False, groups=None, joint=False, row_weights=None, "
            "max_nonzeros=None, max_residual=None, iters=None, loss=None, bounds=None, total=None)"
        ),
    },
    "torch_scsa.losses": {
        "Clipped": "(low=None, high=None)",
        "Logistic": "()",
        "Loss": None,
        "Poisson": "(link='log', background=0.0)",
        "Robust": "()",
    },
    "torch_scsa.nn": {
        **dict.fromkeys(["SCSA", "SCSAFIT", "SCSAConvNet", "SCSANet"]),
        "SparseAutoencoder": "(d_in, n_atoms, k, *, iters=8, nonneg=True, device=None, dtype=None)",
        "SparseConv2d": (
            "(in_channels, out_channels, kernel_size, stride=1, padding=0, *, bias=False, iters=4, "
            "nonneg=False, lam=0.5, sigma=None, device=None, dtype=None)"
        ),
        "SparseLinear": (
            "(in_features, out_features, bias=False, *, iters=4, nonneg=False, lam=0.5, "
            "sigma=None, device=None, dtype=None)"
        ),
    },
    "torch_scsa.operators": {
        "DCT": "(shape, *, ndim=None)",
        "STFT": "(length, size=2048)",
        "Convolution": "(kernels, shape, *, mode='same', stride=1)",
        "Dense": "(matrix)",
        "Fourier": "(keep=None, shape=None, *, ndim=None)",
        "FromFunction": "(forward, in_shape, *, adjoint=None, row_gain=None, device=None)",
        "LocalDCT": "(shape, *, size=None, ndim=None)",
        "Mask": "(keep=None, shape=None)",
        "Operator": "(in_shape, out_shape)",
        "Sense": "(maps, keep=None)",
        "Sparse": "(matrix)",
        "Wavelet": "(shape, wavelet='db4', *, levels=None, ndim=None)",
        "as_operator": "(A, *, in_shape=None, like=None)",
        "check_adjoint": "(A, *, in_shape=None, dtype=None, device=None, tol=None, seed=0)",
    },
    "torch_scsa.baselines": {
        "basis_pursuit": "(A, b, *, weights=None, max_iter=None, memory_limit=2147483648)",
        "fista": (
            "(A, b, *, noise_std=None, lam=None, weights=None, x0=None, tol=None, max_iter=None)"
        ),
        "ilt": "(A, b, *, noise_std=None, lam=None, beta=0.03, x0=None, tol=None, max_iter=None)",
        "ist": (
            "(A, b, *, noise_std=None, lam=None, weights=None, x0=None, tol=None, max_iter=None)"
        ),
        "ist_p": "(A, b, *, p=0.5, noise_std=None, lam=None, x0=None, tol=None, max_iter=None)",
        "lp_quasinorm": "(A, b, *, p=0.5, max_iter=None, memory_limit=2147483648)",
        "oracle": "(A, b, support, *, max_iter=None)",
        "reweighted_l1": "(A, b, *, epsilon=0.1, max_iter=None, memory_limit=2147483648)",
        "robust_sl0": (
            "(A, b, *, noise_std, sigma_min=None, c=0.8, mu=2.0, steps=8, memory_limit=2147483648)"
        ),
        "scad": "(A, b, *, noise_std=None, lam=None, a=3.7, x0=None, tol=None, max_iter=None)",
        "sl0": "(A, b, *, sigma_min=0.0001, c=0.8, mu=2.0, steps=8, memory_limit=2147483648)",
    },
    "torch_scsa.problems": {
        "SparseProblem": "(A, b, x)",
        "make_matrix": "(n, m, kind='gaussian', *, seed=0, dtype=torch.float32)",
        "make_problem": (
            "(n, m, sparsity, *, batch=1, noise_std=0.0, matrix='gaussian', values='gaussian', "
            "seed=0, dtype=torch.float32)"
        ),
        "make_signals": "(batch, m, sparsity, values='gaussian', *, seed=0, dtype=torch.float32)",
        "measure": "(A, x, *, noise_std=0.0, snr_db=None, seed=0)",
    },
    "torch_scsa.metrics": {
        "median_snr": "(estimate, truth)",
        "mse": "(estimate, truth)",
        "nmse": "(estimate, truth)",
        "snr": "(estimate, truth)",
        "support_recovery_rate": "(estimate, truth)",
    },
    "torch_scsa.training": {
        "ArrayData": "(path, *, test_size=4096, batch_size=256, steps_per_epoch=100, seed=0)",
        "Autoencoding": "(d_in, n_atoms, k, *, iters=8, nonneg=True, lr=0.003, anneal=False)",
        "FileData": (
            "(signals, *, test_share=0.1, noise_std=0.0, snr_db=None, photons=None, "
            "background=0.0, batch_size=64, steps_per_epoch=100, seed=0)"
        ),
        "ImageData": (
            "(images=None, *, tasks=None, noise_range=(0.003, 0.15), crop=64, test_share=0.1, "
            "test_size=128, batch_size=4, steps_per_epoch=100, seed=0)"
        ),
        "Recovery": (
            "(A=None, layer='SCSANet', settings=None, *, learn_A=False, lr=0.02, anneal=False)"
        ),
        "SyntheticData": (
            "(*, sparsity=0.1, values='gaussian', test_size=1000, noise_std=0.0, snr_db=None, "
            "photons=None, background=0.0, batch_size=64, steps_per_epoch=100, seed=0)"
        ),
    },
}
METHODS = {
    ts.Posterior: {"interval": "(self, level=0.95)"},
    ts.SCSA: {"forward": "(self, b, **settings)", "solve": "(self, b, **settings)"},
    ts.SCSAFIT: {
        "forward": "(self, b, **settings)",
        "solve": "(self, b, **settings)",
        "iterates": "(self, b, **settings)",
    },
    ts.SCSAConvNet: {"forward": "(self, b, A=None, *, noise_std=None, **settings)"},
    ts.SCSANet: {"forward": "(self, b, **settings)", "iterates": "(self, b, **settings)"},
    ts.nn.SparseAutoencoder: {
        "encode": "(self, x)",
        "decode": "(self, codes)",
        "calibrate": "(self, x, *, iters=None)",
        "from_decoder": "(decoder, bias=None, *, k, iters=8, nonneg=True)",
    },
    ts.nn.SparseConv2d: {"decode": "(self, maps, output_size=None)"},
    ts.nn.SparseLinear: {
        "forward": "(self, x, *, lam=None, weights=None, noise_std=None, row_weights=None)",
        "decode": "(self, codes)",
    },
    ts.operators.Operator: {
        "forward": "(self, x)",
        "adjoint": "(self, y)",
        "squared_norm": "(self)",
        "row_gain": "(self)",
        "row_spectrum": "(self)",
        "column_norms": "(self)",
    },
}


def signature(function):
    """Names, kinds and defaults: what a call depends on."""
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values()]
    return str(inspect.Signature(bare))


@pytest.mark.parametrize("name", API)
def test_public_names_and_signatures(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(API[name])
    for public, expected in API[name].items():
        value = getattr(module, public)
        assert value.__doc__, public
        assert expected is None or signature(value) == expected, public


@pytest.mark.parametrize("owner", METHODS)
def test_method_signatures(owner):
    assert {name: signature(getattr(owner, name)) for name in METHODS[owner]} == METHODS[owner]


def test_status_numbers():
    assert {status.value: status.name for status in ts.Status} == dict(
        enumerate(["CONVERGED", "MAX_ITER", "NONFINITE_INPUT", "INFEASIBLE", "BREAKDOWN"])
    )


def test_import_loads_nothing_heavy():
    code = "import sys, torch_scsa; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert "torch_scsa.operators" in loaded
    heavy = {"scipy", "lightning", "pywt", "pylops", "deepinv", "matplotlib", "torch._dynamo"}
    assert not loaded & heavy


@pytest.mark.parametrize("package", ["torch", "numpy"])
def test_the_declared_lower_bound_is_the_one_that_is_tested(package):
    declared = re.search(rf'"{package}>=(\d+\.\d+)', (ROOT / "pyproject.toml").read_text("utf-8"))
    assert f" {package}=={declared[1]}.0" in (ROOT / "make/oldest.mk").read_text("utf-8")
