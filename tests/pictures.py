"""Small real signals, and ways of measuring them, for the tests of images and recordings."""

import pywt
import torch

import torch_scsa as ts
from torch_scsa import operators as ops


def draw(*shape, dtype=torch.float32, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def picture(height=40, width=48, dtype=torch.float32):
    """The photographer's head and camera. No weights were trained on it."""
    whole = torch.tensor(pywt.data.camera())[None].to(dtype) / 255
    return torch.nn.functional.avg_pool2d(whole, 3)[0, 25 : 25 + height, 55 : 55 + width]


def heartbeat(length=256, dtype=torch.float32):
    return torch.tensor(pywt.data.ecg()[60 : 60 + length]).to(dtype) / 250


def random_mask(shape, share=0.5, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < share


def everything(x):
    """The A of denoising."""
    return ops.Mask(torch.ones(x.shape) > 0)


def k_space_mask(shape, share=0.25):
    radius = torch.hypot(torch.fft.fftfreq(shape[0])[:, None], torch.fft.fftfreq(shape[1]))
    return random_mask(shape, share) | (radius < 0.12)


def coil_maps(shape, count=4):
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, n) for n in shape], indexing="ij"))
    maps = torch.tensordot(draw(count, 2, dtype=torch.cfloat), grid.cfloat(), 1).exp()
    return maps / torch.linalg.vector_norm(maps, dim=0)


def measure(A, x, noise_std=0.0):
    clean = A(x)
    return clean + noise_std * draw(*clean.shape, dtype=clean.dtype, seed=1)


def snr(estimate, truth):
    return -float(ts.metrics.nmse(estimate, truth).detach())


def tikhonov(A, b, x):
    """The SNR of the best smooth linear estimate: ‖Ax − b‖² + α‖∇x‖², α tuned on the truth."""
    basis = torch.eye(x.numel(), dtype=torch.float64).reshape(-1, *x.shape)
    matrix = A(basis).flatten(1).T
    slopes = torch.cat([basis.diff(dim=axis).flatten(1) for axis in range(1, x.ndim + 1)], 1)
    gram, rough = matrix.mH @ matrix, slopes @ slopes.T
    rough, back = rough * gram.diagonal().real.median(), matrix.mH @ b.flatten().to(matrix.dtype)
    fits = (torch.linalg.solve(gram + 4.0**k * rough, back) for k in range(-5, 2))
    return max(snr(fit.reshape(x.shape), x) for fit in fits)


SHAPE = (24, 28)
# Each with the noise that it is tested under.
OPERATORS = {
    "inpainting": (lambda: ops.Mask(random_mask(SHAPE)), 0.0),
    "denoising": (lambda: ops.Mask(torch.ones(SHAPE) > 0), 0.05),
    "blur": (lambda: ops.Convolution(torch.eye(5) / 5, SHAPE), 0.005),
    "fourier": (lambda: ops.Fourier(k_space_mask(SHAPE)), 0.0),
    "coils": (lambda: ops.Sense(coil_maps(SHAPE), k_space_mask(SHAPE, 0.15)), 0.02),
    "gaussian": (lambda: ops.as_operator(draw(300, 24 * 28), in_shape=SHAPE), 0.1),
    "patterns near 100": (lambda: ops.as_operator(draw(300, 672) + 100, in_shape=SHAPE), 0.0),
    "zeros and ones": (lambda: ops.as_operator(random_mask((300, 672)), in_shape=SHAPE), 0.0),
}


def problem(name):
    """A, b, the image and the noise level."""
    (make, level), x = OPERATORS[name], picture(48, 60)[18:42, 28:56]
    A = make()
    return A, measure(A, x, level), x, level


def assert_directional_derivatives(function, *inputs, step=1e-6, rtol=1e-4):
    """Backward against a central difference, along one random direction in each input."""
    leaves = [t.clone().requires_grad_() for t in inputs]
    output = function(*leaves)
    weights = draw(*output.shape, dtype=output.dtype, seed=2)
    gradients = torch.autograd.grad((output * weights).real.sum(), leaves)
    for k, (value, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        direction = draw(*value.shape, dtype=value.dtype, seed=3) * value.abs().mean()
        with torch.no_grad():
            ahead, behind = (
                function(*inputs[:k], value + h * direction, *inputs[k + 1 :])
                for h in (step, -step)
            )
        expected = ((ahead - behind) * weights).real.sum() / (2 * step)
        assert expected != 0
        found = (gradient.conj() * direction).real.sum()
        torch.testing.assert_close(found, expected, rtol=rtol, atol=0)
