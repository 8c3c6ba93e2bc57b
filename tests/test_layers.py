import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torch_scsa as ts
from torch_scsa.problems import make_matrix, make_problem, make_signals, measure

EVERYTHING = ("lam", "step", "sigma", "momentum")
FIXED = {
    "unrolled": lambda A, **k: ts.SCSAFIT(A, stages=2, iters=2, learn=EVERYTHING, **k),
    "SCSANet": lambda A, **k: ts.SCSANet(A, layers=3, **k),
}
LAYERS = {
    "SCSA": lambda A: ts.SCSA(A, noise_std=0.01),
    "exact": lambda A: ts.SCSAFIT(A, noise_std=0.01),
    **FIXED,
}
every_layer = pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS)
fixed_depth = pytest.mark.parametrize("build", FIXED.values(), ids=FIXED)


def problem(**options):
    return make_problem(30, 60, 4, batch=4, noise_std=0.01, **options)


def train(net, A, steps, rate):
    """Returns the NMSE on fresh signals at 40 dB, before and after."""
    generator = torch.Generator().manual_seed(0)

    def draw(count):
        x = make_signals(count, A.shape[1], 0.1, seed=generator)
        return measure(A, x, snr_db=40, seed=generator), x

    b_test, x_test = draw(500)
    before = ts.metrics.nmse(net(b_test), x_test).item()
    optimiser = torch.optim.Adam(net.parameters(), rate)
    for _ in range(steps):
        b, x = draw(64)
        optimiser.zero_grad()
        nn.functional.mse_loss(net(b), x).backward()
        optimiser.step()
    return before, ts.metrics.nmse(net(b_test), x_test).item()


@pytest.mark.slow
def test_unrolled_scsafit_learns():
    A = make_matrix(250, 500)
    before, after = train(ts.SCSAFIT(A, stages=4, iters=4, learn=("lam", "step")), A, 100, 0.03)
    assert before < -15
    assert after < -23


def test_scsanet_is_good_untrained_and_learns():
    A = make_matrix(250, 500)
    assert ts.metrics.nmse(*_at_40_db(ts.SCSANet(A), A)) < -42
    before, after = train(ts.SCSANet(A, layers=6), A, 30, 0.02)
    assert after < before - 1


def _at_40_db(net, A):
    x = make_signals(200, A.shape[1], 0.1)
    return net(measure(A, x, snr_db=40)), x


@pytest.mark.parametrize("raw", [-1e4, 1e4])
@pytest.mark.parametrize(
    "build", [lambda A: ts.SCSAFIT(A, stages=8, iters=30, learn=EVERYTHING), ts.SCSANet]
)
def test_no_parameter_value_overflows(build, raw):
    A = torch.linalg.qr(make_matrix(60, 30)).Q.T
    net = build(A)
    for parameter in net.parameters():
        nn.init.constant_(parameter, raw)
    if isinstance(net, ts.SCSAFIT):
        nn.init.constant_(net.lam_factor.raw, -1e4)
    assert net(problem().b).isfinite().all()


@every_layer
def test_a_parameter_trains_and_is_never_stale(build):
    A, b, x = problem(dtype=torch.float64)
    layer = build(nn.Parameter(A.clone()))
    assert any(p is layer.A for p in layer.parameters())
    (layer(b) - x.roll(1, 0)).square().sum().backward()
    torch.optim.SGD([layer.A], 0.01).step()
    assert not torch.equal(layer.A, A)
    torch.testing.assert_close(layer(b), build(layer.A.detach())(b))
    layer.A.data.mul_(3)
    torch.testing.assert_close(layer(b), build(layer.A.detach())(b))


@every_layer
def test_a_buffer_is_never_stale(build):
    A, b, _ = problem()
    other = make_matrix(30, 60, seed=1)
    layer = build(other)
    layer(b)
    assert "A" in dict(layer.named_buffers())
    file = io.BytesIO()
    torch.save(build(A).state_dict(), file)
    layer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(layer(b), build(A)(b))
    assert torch.equal(other, make_matrix(30, 60, seed=1))
    layer.A.mul_(2)
    assert torch.equal(layer(b), build(2 * A)(b))
    torch.testing.assert_close(layer.double()(b.double()), build(2 * A.double())(b.double()))


@every_layer
def test_double_reaches_complex_matrices(build):
    A, b, _ = problem(dtype=torch.complex64)
    assert build(A).double()(b).dtype == torch.complex128


@every_layer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_whole_and_independent(build, clone):
    A, b, _ = problem()
    layer = build(A)
    x, twin = layer(b), clone(layer)
    layer.A.zero_()
    assert torch.equal(twin(b), x)


@every_layer
@pytest.mark.parametrize("wrap", [lambda A: A, nn.Parameter, ts.operators.Dense])
def test_inference_first_and_training_afterwards(build, wrap):
    A, b, _ = problem()
    layer = build(wrap(A))
    with torch.inference_mode():
        x = layer(b)
    trained = layer(b.requires_grad_())
    trained.sum().backward()
    torch.testing.assert_close(trained, x)
    assert b.grad.isfinite().all()
    assert b.grad.any()


def test_the_layer_factors_once(monkeypatch):
    A, b, _ = problem()
    layer = ts.SCSA(A)
    x = layer(b)
    monkeypatch.delattr(torch.linalg, "eigh")
    assert torch.equal(layer(b), x)


def test_settings_can_be_parameters():
    A, b, _ = problem()
    values = {"lam": torch.tensor(0.1), "sigma_min": torch.tensor(0.5), "weights": torch.ones(60)}
    layer = ts.SCSA(A, **{name: nn.Parameter(value) for name, value in values.items()})
    layer(b).abs().sum().backward()
    assert {name for name, p in layer.named_parameters() if p.grad.any()} == set(values)


@fixed_depth
def test_checkpointing_saves_memory_and_changes_nothing(build):
    A, b, _ = problem()
    results = []
    for checkpoint in (False, True):
        net, sizes = build(A, checkpoint=checkpoint), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t
        ):
            loss = net(b).square().sum()
        results.append((sum(sizes), torch.autograd.grad(loss, list(net.parameters()))))
    assert results[1][0] < results[0][0] / 2
    torch.testing.assert_close(results[0][1], results[1][1])


@fixed_depth
def test_iterates_end_at_the_output(build):
    A, b, _ = problem()
    net = build(A)
    iterates = net.iterates(b.reshape(2, 2, 30))
    assert iterates.shape[1:] == (2, 2, 60)
    assert torch.equal(iterates[-1].reshape(4, 60), net(b))
    assert not torch.equal(iterates[0], iterates[-1])


@fixed_depth
def test_a_matrix_per_sample(build):
    A = torch.stack([make_matrix(30, 60, seed=k, dtype=torch.float64) for k in range(4)])
    b = problem(dtype=torch.float64).b
    torch.testing.assert_close(
        build(A)(b), torch.stack([build(a)(y) for a, y in zip(A, b, strict=True)])
    )


@fixed_depth
@pytest.mark.parametrize("wrap", [lambda A: A, nn.Parameter, ts.operators.Dense])
def test_traces_as_one_graph_and_exports(build, wrap):
    A, b, _ = problem()
    torch.compiler.reset()
    net = build(wrap(A))
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    results = [f(b) for f in (net, compiled)]
    torch.testing.assert_close(*results)
    grads = [torch.autograd.grad(x.square().sum(), list(net.parameters())) for x in results]
    torch.testing.assert_close(*grads, atol=1e-4, rtol=1e-3)
    # torch 2.6 cannot export a slice along an axis that has no upper bound.
    shapes = ({0: torch.export.Dim("B", min=2, max=2**30 if torch.__version__ < "2.7" else None)},)
    program = torch.export.export(net, (b,), dynamic_shapes=shapes, strict=False)
    torch.testing.assert_close(program.module()(b[:3]), net(b[:3]))


@fixed_depth
def test_a_checkpointed_layer_on_sets_of_signals_is_one_graph(build):
    A, b, _ = problem()
    torch.compiler.reset()
    net = build(torch.stack([A, 2 * A, -A, A]), joint=True, checkpoint=True)
    torch.testing.assert_close(torch.compile(net, fullgraph=True, backend="eager")(b), net(b))


def test_a_compiled_layer_sees_a_loaded_matrix():
    A, b, _ = problem()
    torch.compiler.reset()
    net, other = ts.SCSANet(make_matrix(30, 60, seed=1), layers=2), ts.SCSANet(A, layers=2)
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    compiled(b)
    net.load_state_dict(other.state_dict())
    torch.testing.assert_close(compiled(b), other(b))


def test_orthogonal_rows_have_finite_gradients():
    net = ts.SCSANet(nn.Parameter(torch.eye(30, 60) + torch.eye(30, 60).roll(30, 1)), layers=3)
    net(problem().b).square().sum().backward()
    assert net.A.grad.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stages": 2}, "pass both"),
        ({"learn": ("lam",)}, "pass stages and iters"),
        ({"stages": 2, "iters": 2, "learn": ("lambda",)}, "cannot learn 'lambda'"),
        ({"stages": 0, "iters": 2}, "stages is 0"),
        ({"stages": 2, "iters": 2, "tol": 1e-3}, "tol is for exact mode"),
        ({"lam": -1}, "lam holds -1"),
    ],
)
def test_bad_arguments_fail_at_construction(arguments, message):
    with pytest.raises(ValueError, match=message):
        ts.SCSAFIT(torch.eye(3), **arguments)


@every_layer
def test_a_closure_that_changes_is_never_stale(build):
    A, b, _ = problem(dtype=torch.float64)
    operator = ts.operators.FromFunction(lambda x: x @ A.T, 60)
    layer = build(operator)
    layer(b)
    A.mul_(2)
    torch.testing.assert_close(layer(b), build(operator)(b))


def test_a_solve_inside_a_compiled_model_runs_as_it_is():
    A, b, _ = problem()
    torch.compiler.reset()
    model = nn.Sequential(nn.Tanh(), ts.SCSA(A, noise_std=0.01), nn.Tanh())
    assert torch.equal(torch.compile(model, backend="eager")(b), model(b))
