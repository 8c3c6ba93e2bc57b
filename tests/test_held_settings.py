"""How layers keep `loss`, `bounds` and `total`."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torch_scsa as ts
from torch_scsa.losses import Clipped, Loss, Poisson, Robust

A = ts.problems.make_matrix(12, 12, "blur")
X = torch.zeros(3, 12).index_fill(1, torch.tensor([2, 8]), 20.0)
B = torch.poisson(X @ A.T + 2, torch.Generator().manual_seed(0))
LAYERS = {
    "SCSA": lambda **known: ts.SCSA(A, lam=0.5, **known),
    "iters": lambda **known: ts.SCSA(A, lam=0.5, iters=8, **known),
    "exact": lambda **known: ts.SCSAFIT(A, lam=0.5, **known),
    "unrolled": lambda **known: ts.SCSAFIT(A, lam=0.5, stages=2, iters=4, **known),
}
every_layer = pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS)
unrolled = LAYERS["unrolled"]


def known(wrap=torch.clone, scale=1.0):
    background, high, total = (wrap(scale * torch.tensor(v)) for v in (2.0, [8.0] * 12, 40.0))
    return {"loss": Poisson("identity", background), "bounds": (0, high), "total": total}


@every_layer
def test_tensors_move_save_copy_and_can_be_replaced_in_a_call(build):
    layer, other = build(**known()), build(**known(scale=1.5))
    x = layer(B)
    assert {"loss.background", "bounds.high", "total"} <= layer.state_dict().keys()
    torch.testing.assert_close(other(B, **known()), x)
    torch.testing.assert_close(build()(B, loss=layer.loss, bounds=layer.bounds, total=40), x)
    other.load_state_dict(layer.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        torch.testing.assert_close(twin(B), x)
    layer.double()
    assert {t.dtype for t in (layer.loss.background, layer.bounds[1], layer.total)} == {
        torch.double
    }


@every_layer
def test_parameters_get_gradients(build):
    layer = build(**known(nn.Parameter))
    (layer(B) - X).square().sum().backward()
    grads = {name: p.grad for name, p in layer.named_parameters()}
    assert grads.keys() == {"loss.background", "bounds.high", "total"}
    assert all(grad.isfinite().all() and grad.any() for grad in grads.values())


@pytest.mark.parametrize(("name", "method"), [("SCSA", "auto"), ("exact", "fit")])
def test_an_exact_layer_is_solve(name, method):
    layer = LAYERS[name](**known())
    expected = ts.solve(A, B, method=method, lam=0.5, **known()).x
    torch.testing.assert_close(layer(B), expected)
    passed_on = {"loss": layer.loss, "bounds": layer.bounds, "total": layer.total}
    torch.testing.assert_close(ts.solve(A, B, method=method, lam=0.5, **passed_on).x, expected)


def test_a_background_trains_towards_the_truth_and_is_kept_in_range():
    layer = ts.SCSAFIT(A, stages=2, iters=4, loss=Poisson("identity", nn.Parameter(torch.ones(()))))
    b, optimizer = X @ A.T + 4, torch.optim.Adam(layer.parameters(), lr=0.2)
    for _ in range(25):
        optimizer.zero_grad()
        (layer(b) - X).square().sum().backward()
        optimizer.step()
    assert abs(layer.loss.background - 4) < 1.5
    layer.loss.background.data.fill_(-1)
    with pytest.raises(ValueError, match="background holds -1"):
        layer(b)
    parametrize.register_parametrization(layer.loss, "background", nn.Softplus())
    assert layer(b).isfinite().all()


class Shifted(Loss, nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(2.0))

    def value(self, z, b):
        return (z + self.offset - b).square()


def test_a_loss_that_is_a_module_is_part_of_the_layer():
    layer = unrolled(loss=Shifted())
    layer(B).sum().backward()
    assert layer.loss.offset.grad < 0
    assert "loss.offset" in layer.state_dict()


def test_assignments_take_effect():
    layer = unrolled(**known())
    layer.loss, layer.bounds, layer.total = Robust(), (1, 5), 30
    torch.testing.assert_close(layer(B), unrolled(loss=Robust(), bounds=(1, 5), total=30)(B))
    layer.loss = layer.bounds = layer.total = None
    torch.testing.assert_close(layer(B), unrolled()(B))
    plain, loss = unrolled(), Clipped(high=B.max())
    plain.loss = loss
    torch.testing.assert_close(plain(B), unrolled(loss=loss)(B))
    assert "loss.high" in plain.state_dict()


def test_repr_shows_them():
    text = repr(unrolled(loss=Robust(), bounds=(0, torch.ones(12)), total=1))
    assert all(part in text for part in ("loss=Robust()", "total=1", "low=0, high=(12,)"))
    assert "link='identity', background=()" in repr(unrolled(**known()))


def test_the_names_stay_free_for_other_uses():
    class Model(ts.SCSAFIT):
        def loss(self, b):
            return self(b).sum()

        @property
        def total(self):
            return self(B).sum()

    expected = unrolled()(B)
    model, plain = Model(A, lam=0.5, stages=2, iters=4), unrolled()
    model.bounds = plain.bounds = (0, 1)
    plain.loss, plain.total = nn.MSELoss(), 7
    for layer in (model, plain, copy.deepcopy(plain)):
        assert torch.equal(layer(B), expected)
        assert layer.bounds == (0, 1)
    assert model(B, bounds=(0, 1)).max() == 1
    with pytest.raises(TypeError, match="Model has a loss of its own"):
        Model(A, loss=Robust())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"bounds": (1, 0)}, "no x meets bounds"),
        ({"bounds": (0, 0.05), "total": 1}, "no x meets total"),
        ({"bounds": (0, torch.ones(5))}, r"bounds has shape \(5,\)"),
        ({"bounds": 1}, "pass a pair"),
        ({"loss": "robust"}, "pass an object from torch_scsa.losses"),
        ({"loss": Poisson(), "noise_std": 1}, "noise_std is not supported with Poisson"),
    ],
)
def test_bad_settings_are_refused_when_the_layer_is_built(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        unrolled(**settings)


@pytest.mark.parametrize(("name", "value"), [("loss", Robust()), ("bounds", (0, 1)), ("total", 1)])
@pytest.mark.parametrize("kind", [ts.SCSANet, ts.SCSAConvNet])
def test_the_other_layers_refuse_them(kind, name, value):
    mask = ts.operators.Mask(torch.ones(8, 8, dtype=torch.bool))
    with pytest.raises(TypeError, match=name):
        kind(mask, **{name: value})
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot use {name}"):
        kind(mask)(torch.ones(64), **{name: value})
