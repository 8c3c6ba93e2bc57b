"""The codes of a fixed dictionary, and their derivatives."""

import io
import math

import numpy as np
import pytest
import torch
from scipy.special import lambertw
from torch.func import functional_call
from torch.nn.functional import normalize

import torch_scsa as ts
from tests.autoencoder import stored
from tests.autoencoder.features import D, K, M, count, features, fresh, trained, unexplained


def transcription(atoms, x, thresholds, nonneg, width):
    """One sample's codes, with every system solved afresh."""
    iters, z = len(thresholds) - 1, np.zeros(len(atoms))
    for t, theta in enumerate(thresholds[:-1], 1):
        r = 2 * np.linalg.solve(atoms @ atoms.T + np.eye(len(z)), atoms @ x + z) - z
        size, sigma = np.maximum(r if nonneg else abs(r), theta), theta * 8 / 4 ** (t / iters)
        shrunk = size + sigma * lambertw(-theta / sigma * np.exp(-size / sigma)).real
        codes = np.where(size > theta, np.sign(r) * shrunk, 0)
        z = 0.05 * z + 0.95 * (2 * codes - r)
    support = [j for j in np.argsort(-abs(codes))[:width] if codes[j]]

    def fit(chosen):
        values = np.linalg.lstsq(atoms[chosen].T, x, rcond=None)[0]
        return values, np.sum((values @ atoms[chosen] - x) ** 2)

    for _ in range((width + 1) // 2):
        values, rss = fit(support)
        gains = [max(fit([i for i in support if i != j])[1] - rss, 0) ** 0.5 for j in support]
        strengths = gains * (np.sign(values) if nonneg else np.ones(len(gains)))
        if not support or strengths.min() > thresholds[-1]:
            break
        support.pop(strengths.argmin())
    codes = np.zeros(len(atoms))
    codes[support] = fit(support)[0]
    return codes


@pytest.mark.parametrize("nonneg", [True, False])
def test_the_codes_are_those_of_a_plain_transcription(nonneg):
    atoms, _, x = features(1, not nonneg)
    layer = ts.nn.SparseAutoencoder.from_decoder(atoms.double(), k=3, iters=5, nonneg=nonneg)
    layer.calibrate(x[:1000]).eval().requires_grad_(False)
    thresholds = (layer.log_thresholds.exp() * layer.scale).numpy()
    rows = x[-40:].double().numpy()
    expected = [transcription(layer.atoms.numpy(), row, thresholds, nonneg, 13) for row in rows]
    np.testing.assert_allclose(layer.encode(x[-40:]), expected, atol=1e-9)


def test_the_true_atoms_give_the_true_codes():
    atoms, codes, x = features(2)
    layer = ts.nn.SparseAutoencoder.from_decoder(7 * atoms, k=K).calibrate(x, iters=20).eval()
    found = layer.encode(x[:2000]).detach()
    assert (found >= 0).all()
    assert ts.metrics.median_snr(found[codes[:2000].any(1)], codes[:2000][codes[:2000].any(1)]) > 33
    torch.testing.assert_close(layer.atoms, atoms)


@pytest.mark.parametrize("make", [trained, fresh])
def test_in_eval_a_sample_depends_on_no_other_and_changes_nothing(make):
    layer, x = make().eval().double(), features()[2][:300].double()
    before = {name: tensor.clone() for name, tensor in layer.state_dict().items()}
    alone = torch.stack([layer.encode(row) for row in x[:12]])
    x[12], x[13, 0], x[14, 1] = 1e9 * x[12], math.nan, math.inf
    together = layer.encode(x.view(3, 100, D)).view(300, M)
    torch.testing.assert_close(together[:12], alone)
    assert together.isnan().all(1).nonzero().flatten().tolist() == [13, 14]
    torch.testing.assert_close(layer.state_dict(), before, atol=0, rtol=0)


def test_before_training_each_sample_has_up_to_k_atoms():
    counts = fresh().eval().encode(1e4 * features()[2][:200]).count_nonzero(1)
    assert counts.max() == K
    assert counts.float().mean() > K - 0.5


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(D,), (0, D), (2, 0, D), (2, 3, 4, D)])
def test_any_leading_dimensions(shape, training):
    layer, x = trained().train(training), torch.ones(shape, requires_grad=True)
    assert layer.encode(x).shape == (*shape[:-1], M)
    layer(x).sum().backward()
    assert x.grad.shape == shape


def test_more_iterations_lower_the_error_at_the_same_count_and_are_saved():
    x = torch.randn(3000, 32, generator=torch.Generator().manual_seed(0))
    layer = ts.nn.SparseAutoencoder.from_decoder(x[:256], k=8, iters=3).calibrate(x[1000:]).eval()
    before, x, rest = unexplained(layer, x[256:1000]), x[256:1000], x[1000:]
    assert layer.calibrate(rest, iters=30).iters == 30
    assert unexplained(layer, x) < 0.8 * before
    assert count(layer, x) == pytest.approx(8, rel=0.03)
    other = fresh(32, 256, 8).eval()
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other.encode(x), layer.encode(x))
    buffer = io.BytesIO()
    torch.save(layer, buffer)
    buffer.seek(0)
    assert torch.equal(torch.load(buffer, weights_only=False).encode(x), layer.encode(x))


@pytest.mark.parametrize("nonneg", [True, False])
def test_derivatives_of_first_and_second_order_match_differences(nonneg):
    x = features()[2][:400, :6].double()
    layer = fresh(6, 10, 2, nonneg=nonneg).double().calibrate(x).eval()
    layer.forward = layer.encode

    def codes(x, weight, shift):
        return functional_call(layer, {"weight": weight, "shift": shift}, x)

    inputs = [t.detach().clone().requires_grad_() for t in (x[-3:], layer.weight, layer.shift)]
    assert codes(*inputs).count_nonzero() > 2
    assert torch.autograd.gradcheck(codes, inputs, eps=1e-8)
    assert torch.autograd.gradgradcheck(codes, inputs, eps=1e-8, atol=1e-3, fast_mode=True)


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(iters):
        sizes, x = [], features()[2][:64].clone().requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            fresh(iters=iters)(x)
        return sum(sizes)

    assert saved(2) == saved(40) > 0


def test_duplicate_atoms_share_no_code():
    atoms, _, x = features(3)
    layer = ts.nn.SparseAutoencoder.from_decoder(torch.cat([atoms, atoms[:6]]), k=K - 1)
    active = layer.calibrate(x[:2000]).eval().encode(x[-500:]) > 0
    assert (active[:, :6] | active[:, M:]).sum() > 100
    assert not (active[:, :6] & active[:, M:]).any()


@pytest.mark.parametrize(("d", "m", "k"), [(1, 1, 1), (8, 3, 3), (8, 8, 8), (8, 64, 8), (8, 64, 1)])
def test_extreme_sizes_do_no_worse_than_the_mean(d, m, k):
    x = features()[2][:500, :d]
    layer = fresh(d, m, k, nonneg=False).calibrate(x).eval()
    assert count(layer, x) == pytest.approx(k, rel=0.1)
    assert unexplained(layer, x) < (0.01 if k == d else 0.9)


@pytest.mark.parametrize("make", [trained, fresh])
def test_it_exports_with_an_open_batch(make):
    layer, x = make().eval(), features()[2]
    program = torch.export.export(layer, (x[:5],), dynamic_shapes=({0: torch.export.Dim("B")},))
    torch.testing.assert_close(program.module()(x[:37]), layer(x[:37]), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_it_compiles_as_one_graph_with_its_gradient():
    x = features()[2]
    layer = fresh(D, M, 2, iters=2).calibrate(x[:500]).eval()
    results = []
    for call in (layer, torch.compile(layer, fullgraph=True)):
        rows = x[-20:].clone().requires_grad_()
        output = call(rows)
        results.append((output, *torch.autograd.grad(output.sin().sum(), (rows, layer.weight))))
    torch.testing.assert_close(*results, atol=2e-3, rtol=1e-3)


def test_vmap_and_jacrev():
    layer, x = trained().requires_grad_(False), features()[2][:6]
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x), atol=1e-4, rtol=1e-4)
    # The reconstruction is the projection on the active atoms.
    active = layer.atoms[layer.encode(x[0]) != 0]
    projection = torch.linalg.pinv(active) @ active
    torch.testing.assert_close(torch.func.jacrev(layer)(x[0]), projection, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_results_follow_the_dtype(dtype):
    layer, x = trained().to(dtype), features()[2][:500].to(dtype)
    assert layer.encode(x).dtype == layer(x).dtype == dtype
    assert unexplained(layer, x) < 1.2 * unexplained(trained(), x.float())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fresh(8, 64, 9), "k is 9.*at most 8"),
        (lambda: fresh(8, 4, 5), "k is 5.*at most 4"),
        (lambda: fresh(8, 64, 0), "k is 0"),
        (lambda: fresh(8, 64, math.nan), "k is nan"),
        (lambda: fresh(iters=0), "iters is 0"),
        (lambda: fresh()(torch.ones(3, 5)), r"shape \(3, 5\).*\(\.\.\., 24\)"),
        (lambda: fresh().decode(torch.ones(3, D)), "codes has shape"),
        (lambda: fresh()(torch.ones(3, D) * 1j), "pass real values"),
        (lambda: fresh().calibrate(torch.ones(9, D)), "no spread"),
        (lambda: fresh().calibrate(torch.ones(0, D)), "no spread"),
        (lambda: fresh().from_decoder(torch.eye(4, 9), torch.ones(4), k=1), "atoms as rows"),
        (lambda: fresh().from_decoder(normalize(torch.ones(4, 9)) / 0, k=1), "NaN or inf"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_the_first_release_stored_gives_its_codes():
    saved = torch.load(stored.PATH, weights_only=False)
    layer = fresh(*stored.SIZES).double().eval()
    layer.load_state_dict(saved["state"])
    for opened in (layer, saved["layer"]):
        torch.testing.assert_close(opened.encode(saved["x"]), saved["codes"])
        opened.train()(saved["x"]).square().sum().backward()
        assert opened.weight.grad.any()
