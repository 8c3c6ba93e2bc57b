"""`SCSAConvNet` and its shipped weights."""

import copy
import pickle
from pathlib import Path

import pytest
import torch

import torch_scsa as ts
from tests.pictures import (
    OPERATORS,
    SHAPE,
    assert_directional_derivatives,
    draw,
    k_space_mask,
    measure,
    picture,
    problem,
    random_mask,
    snr,
    tikhonov,
)
from torch_scsa import operators as ops
from torch_scsa.nn import _convnet
from torch_scsa.objective._penalty import PENALTIES
from torch_scsa.objective._removal import removed_share
from torch_scsa.operators import _strips


@pytest.fixture(scope="module")
def net():
    return ts.SCSAConvNet(pretrained=True).requires_grad_(False)


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_the_removed_share_solves_the_thresholds_equation(penalty):
    size = torch.linspace(0.05, 9, 40, dtype=torch.float64, requires_grad=True)
    ratio = torch.tensor([[0.05], [0.45]], dtype=torch.float64, requires_grad=True)
    pull = size * removed_share(size, ratio, penalty)
    torch.testing.assert_close(pull, penalty.slope(ratio * (size - pull)).minimum(size))
    assert torch.autograd.gradcheck(lambda *a: removed_share(*a, penalty), (size, ratio))


def test_the_weights_are_small_and_plain():
    path = Path(ts.nn.__file__).with_name("convnet.pt")
    assert path.stat().st_size < 300_000
    assert sum(t.numel() for t in torch.load(path, weights_only=True).values()) == 134_100


def test_it_undoes_most_of_a_motion_blur(net):
    """On so small and sharp an image it is behind the best linear estimate, as the docs say."""
    A, b, x, level = problem("blur")
    assert all(snr(net(b, A, noise_std=told), x) > snr(b, x) + 6 for told in (None, level))


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "blur"])
def test_it_beats_the_best_linear_estimate_told_the_noise_or_not(net, name):
    A, b, x, level = problem(name)
    linear = tikhonov(A, b, x)
    assert all(snr(net(b, A, noise_std=told), x) > linear + 0.5 for told in (None, level))


def test_it_beats_the_untrained_solver(net):
    x = picture(96, 96)
    A = ops.Mask(random_mask(x.shape, 0.3))
    assert snr(net(A(x), A), x) > snr(ts.solve(A, A(x), transform=ops.LocalDCT(x.shape)).x, x)


def test_repeats_gain_where_much_is_unseen_and_spare_a_denoiser(net):
    once = ts.SCSAConvNet(repeats=0, pretrained=True)
    A, b, *_ = problem("denoising")
    torch.testing.assert_close(net(b, A), once(b, A))
    x = picture(96, 96)
    A = ops.Fourier(k_space_mask(x.shape))
    assert snr(net(A(x), A), x) > snr(once(A(x), A), x)


def test_a_call_may_replace_the_layers_operator_and_noise(net):
    (A, b, _, level), (other, data, *_) = problem("blur"), problem("inpainting")
    own = ts.SCSAConvNet(A, noise_std=level, pretrained=True)
    assert torch.equal(own(data, other, noise_std=0), net(data, other, noise_std=0))
    for twin in (own, copy.deepcopy(own), pickle.loads(pickle.dumps(own))):
        assert torch.equal(twin(b), net(b, A, noise_std=level))
    assert not torch.equal(own(b), net(b, A))
    before = own(b)
    own.A.kernels.data *= 2
    assert snr(2 * own(b), before) > 80


@pytest.mark.parametrize(("gain", "size"), [(1e-12, 1e20), (3e9, 7e-15), (1, -1)])
def test_units_do_not_matter(gain, size):
    A, x = draw(100, 12 * 15), picture(12, 15)
    net, b = ts.SCSAConvNet(shape=x.shape, pretrained=True), A @ x.flatten()
    scaled = net(gain * size * b, gain * A, noise_std=0.1 * gain * abs(size))
    assert snr(scaled / size, net(b, A, noise_std=0.1)) > 70


def test_samples_do_not_depend_on_their_batch_mates():
    stack, x = draw(4, 100, 2 * 8 * 9).double(), picture(16, 9).double().reshape(2, 8, 9)
    b = stack @ x.flatten() * torch.tensor([[1], [1e3], [0], [torch.nan]])
    net, levels = ts.SCSAConvNet(shape=x.shape, pretrained=True), torch.tensor([0.1, 0, 0, 0])
    batch = net(b, stack, noise_std=levels)
    assert batch.shape == (4, 2, 8, 9)
    for k in range(2):
        torch.testing.assert_close(batch[k], net(b[k], stack[k], noise_std=levels[k]))
    assert not batch[2].any()
    assert batch[3].isnan().all()
    batch[:3].sum().backward()
    assert all(p.grad.isfinite().all() for p in net.parameters())
    assert net(b[:0], stack[0]).shape == (0, 2, 8, 9)


def test_a_common_phase_passes_through(net):
    A, b, *_ = problem("blur")
    assert snr(net((0.6 + 0.8j) * b, A), (0.6 + 0.8j) * net(b, A)) > 70


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_strips_do_not_change_the_answer(net, monkeypatch, dtype):
    x = picture(75, 9).to(dtype)
    A = ops.Mask(random_mask(x.shape))
    whole = net(measure(A, x, 0.01), A)
    monkeypatch.setattr(_strips, "_ON_CPU", 1)
    torch.testing.assert_close(net(measure(A, x, 0.01), A), whole)


@pytest.mark.parametrize(("dtype", "kept"), [(torch.float64, 0), (torch.complex128, 100)])
def test_gradients(monkeypatch, dtype, kept):
    monkeypatch.setattr(_convnet, "_MOST_KEPT", kept)
    A, x = draw(40, 80, dtype=dtype), picture(8, 10).to(dtype)
    net = ts.SCSAConvNet(shape=x.shape, pretrained=True).double()

    def call(b, A, noise_std, gate):
        weights = {"learned.gate": gate}
        return torch.func.functional_call(net, weights, (b, A), {"noise_std": noise_std})

    level, gate = torch.tensor(0.1, dtype=torch.float64), net.learned["gate"].detach()
    assert_directional_derivatives(call, A @ x.flatten(), A, level, gate, step=1e-8)


def test_recomputing_changes_no_derivative_of_first_or_second_order(monkeypatch):
    x = picture(8, 10).double()
    A = ops.Mask(random_mask(x.shape))
    net, found = ts.SCSAConvNet(A, stages=2, repeats=0).double(), []
    for kept in (0, 100):
        monkeypatch.setattr(_convnet, "_MOST_KEPT", kept)
        inputs = [A(x).requires_grad_(), net.learned["analysis"]]
        first = torch.autograd.grad(net(inputs[0]).square().sum(), inputs, create_graph=True)
        found.append([*first, *torch.autograd.grad(first[0].square().sum(), inputs)])
    torch.testing.assert_close(*found)


def test_it_is_one_graph_that_reads_no_value_and_draws_nothing():
    A, b, *_ = problem("inpainting")
    state = torch.get_rng_state()
    net = ts.SCSAConvNet(A, stages=1, repeats=0)
    with torch.autocast("cpu"):
        expected = net(b)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(torch.compile(net, fullgraph=True, backend="eager")(b), expected)
    assert net.to("meta")(b.to("meta")).shape == SHAPE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.SCSAConvNet()(torch.ones(4)), r"holds no A; call it as net\(b, A\)"),
        (lambda: ts.SCSAConvNet(torch.eye(64)), r"pass shape=\(height, width\)"),
        (lambda: ts.SCSAConvNet(torch.eye(64), shape=(9, 9)), r"A takes inputs of shape \(64,\)"),
        (lambda: ts.SCSAConvNet(ops.DCT((20, 20, 3))), "20×3, is smaller than the 8×8 window"),
        (lambda: ts.SCSAConvNet(repeats=-1), "repeats is -1"),
        (lambda: ts.SCSAConvNet(stages=4, pretrained=True), "shipped weights have 13 stages"),
        (lambda: ts.SCSAConvNet(shape=(8, 8))(torch.ones(64), torch.eye(64) / 0), "NaN"),
        (lambda: ts.SCSAConvNet(ops.DCT((8, 8)))(torch.eye(8), noise_std=-1), "noise_std holds"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("error:fused=True runs eagerly")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_fused_threshold_changes_nothing(net, dtype):
    fused = ts.SCSAConvNet(pretrained=True, fused=True)
    for shape in ((24, 28), (17, 33)):
        A = ops.Mask(torch.arange(shape[0] * shape[1]).view(shape) % 3 > 0)
        b = A(torch.randn(2, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0)))
        with torch.no_grad():
            torch.testing.assert_close(fused(b, A), net(b, A))
    assert fused(b, A).requires_grad


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("A", [ops.Mask, ops.Fourier])
@pytest.mark.parametrize("in_dims", [(0, 0), (None, 0)], ids=["b and noise", "noise alone"])
def test_vmap_equals_the_batched_call(net, monkeypatch, A, in_dims):
    # Several strips, which are added up in place.
    monkeypatch.setattr(_strips, "_ON_CPU", 1)
    A = A(torch.arange(40 * 12).view(40, 12) % 7 < 4)
    images = torch.randn(3, 40, 12, generator=torch.Generator().manual_seed(0)).double()
    b, noise = A(images.cumsum(-1)), torch.tensor([0.01, 0.1, 0.5]).double()
    b = b[0] if in_dims[0] is None else b
    mapped = torch.vmap(lambda b, noise: net(b, A, noise_std=noise), in_dims)(b, noise)
    torch.testing.assert_close(mapped, net(b.expand(3, -1), A, noise_std=noise))
