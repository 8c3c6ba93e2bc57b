"""Training in a plain Adam loop."""

import math
import os
import sys

import pytest
import torch
from torch import distributed, nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

import torch_scsa as ts
from tests.autoencoder.features import (
    D,
    K,
    M,
    cosine,
    count,
    features,
    fresh,
    train,
    trained,
    unexplained,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("unit", "offset", "lr"), [(1, 0, 0.001), (1e-6, 1e-4, 0.003), (1e5, -1e7, 0.02)]
)
def test_it_finds_the_atoms_in_any_units_and_at_any_usual_rate(unit, offset, lr):
    atoms, _, x = features(4)
    x = unit * x + offset
    layer = train(fresh(), x, 700, lr).eval()
    assert cosine(layer, atoms) > 0.98
    assert unexplained(layer, x[:4000]) < 0.03
    assert count(layer, x[:4000]) == pytest.approx(K, rel=0.05)
    torch.testing.assert_close(layer.atoms.norm(dim=1), torch.ones(M))


def test_signed_codes():
    atoms, _, x = features(5, signed=True)
    layer = train(fresh(nonneg=False), x, 400).eval()
    assert cosine(layer, atoms) > 0.98
    assert 0.4 < (layer.encode(x[:1000]) < 0).sum() / (1000 * K) < 0.6


def test_it_trains_under_autocast_far_from_the_origin():
    atoms, _, x = features(6)
    layer, x = fresh(), x + 300
    layer.forward = torch.autocast("cpu", torch.bfloat16)(layer.forward)
    train(layer, x, 500).eval()
    assert cosine(layer, atoms) > 0.97
    assert unexplained(layer, x[:2000]) < 0.04


def test_small_batches_reach_the_count():
    x = features()[2]
    assert count(train(fresh(), x, 400, batch=4).eval(), x[:4000]) == pytest.approx(K, rel=0.1)


def test_a_few_huge_samples_do_not_take_the_others_atoms():
    x = features(7)[2]
    mixed = x.clone()
    mixed[::64] = 50 * x[0]
    layer = train(fresh(), mixed, 500).eval()
    assert count(layer, x[:2000]) > 0.9 * K


def test_dead_atoms_are_replaced():
    atoms, _, x = features(8)
    # No sample reaches into the four extra dimensions, so no gradient could revive an atom there.
    atoms, x = (nn.functional.pad(rows, (0, 4)) for rows in (atoms, x))
    start = torch.cat([atoms[:-4], torch.eye(D + 4)[D:]])
    layer = train(ts.nn.SparseAutoencoder.from_decoder(start, k=K), x, 600, lr=0.001).eval()
    assert (layer.encode(x[:2000]).count_nonzero(0) > 20).all()
    assert (atoms @ layer.atoms.T).amax(1).min() > 0.9


@pytest.mark.parametrize("frozen", [True, False])
def test_only_the_less_used_of_two_equal_atoms_goes_and_none_if_frozen(frozen):
    atoms, _, x = features()
    start = torch.cat([atoms, atoms[:1]])
    layer = ts.nn.SparseAutoencoder.from_decoder(start, k=K).requires_grad_(not frozen)
    for batch in x[: 60 * 64].split(64):
        layer(batch)
    changed = ((layer.atoms - start).norm(dim=1) > 1e-3).nonzero().flatten().tolist()
    assert changed in ([[]] if frozen else [[0], [M]])


@pytest.mark.parametrize("make", [fresh, trained])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_batch_that_is_not_finite_is_refused_and_changes_nothing(make, value):
    layer, x = make().train(), features()[2][:64].clone()
    x[5, 3] = value
    with pytest.raises(ValueError, match="x holds NaN or inf"):
        layer(x)
    torch.testing.assert_close(layer.state_dict(), make().state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("factor", [0, 1e-6, 1e6, 1e30])
def test_an_odd_batch_barely_moves_the_count_or_the_atoms(factor):
    layer, x = trained().train(), features()[2][:4000]
    layer(factor * x)
    assert count(layer.eval(), x) == pytest.approx(K, rel=0.06)
    assert torch.equal(layer.weight, trained().weight)


def test_it_waits_for_a_batch_with_a_spread():
    layer = fresh()
    with pytest.warns(UserWarning, match="no spread"):
        layer(torch.zeros(8, D)).sum().backward()
    torch.testing.assert_close(layer.state_dict(), fresh().state_dict(), atol=0, rtol=0)


def test_inside_a_network_under_another_loss():
    _, codes, x = features(9)
    labels = (codes[:, :4].sum(1) > 0).long()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, layer, last = nn.Linear(D, 16), fresh(16, 32, 3), nn.Linear(32, 2)
    optimizer = torch.optim.Adam(nn.ModuleList([first, layer, last]).parameters(), 0.003)
    for rows, wanted in zip(x.repeat(3, 1).split(128), labels.repeat(3).split(128), strict=True):
        optimizer.zero_grad()
        # Two passes before one backward, although the layer writes to itself in each.
        logits = torch.cat([last(layer.encode(first(half))) for half in rows.chunk(2)])
        nn.functional.cross_entropy(logits, wanted).backward()
        optimizer.step()
    assert (last(layer.eval().encode(first(x))).argmax(1) == labels).float().mean() > 0.9
    assert count(layer, first(x)) == pytest.approx(3, rel=0.15)


def test_a_compiled_layer_trains_like_an_eager_one():
    x, layers = features()[2].double(), [fresh().double() for _ in range(2)]
    train(layers[0], x, 4)
    train(torch.compile(layers[1], backend="aot_eager"), x, 4)
    torch.testing.assert_close(*(layer.state_dict() for layer in layers))


def rank_of_two(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    # The ranks' samples differ in size, and with twice the atoms needed some are replaced.
    x, layer = features()[2][rank::2] * (1 + rank), fresh(D, 2 * M, K)
    wrapped = train(nn.parallel.DistributedDataParallel(layer, broadcast_buffers=False), x, 300)
    with pytest.raises(ValueError, match="NaN"):
        wrapped(x[:8] / rank)
    torch.save(layer.state_dict(), f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


def test_under_ddp_all_ranks_end_alike(tmp_path):
    from tests.autoencoder.test_learning import rank_of_two as target

    torch.multiprocessing.spawn(target, (str(tmp_path),), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    layer, x = fresh(D, 2 * M, K).eval(), features()[2][:2000]
    layer.load_state_dict(first)
    assert count(layer, torch.cat([x, 2 * x])) == pytest.approx(K, rel=0.05)


@pytest.mark.parametrize(("unit", "offset"), [(1, 100), (1e-3, 0), (1e3, 0)])
def test_a_first_call_that_only_tests_shapes_is_forgotten(unit, offset):
    layer, x = fresh(), features()[2] * unit + offset
    layer(torch.randn(2, D, generator=torch.Generator()))
    assert unexplained(train(layer, x, 100).eval(), x[:1000]) < 0.25


@pytest.mark.parametrize("reentrant", [True, False])
def test_activation_checkpointing_gives_the_same_gradient_and_state(reentrant):
    plain, checked = (trained().train().double() for _ in range(2))
    x = 2 * features()[2][:128].double()
    (plain.weight.square().sum() + plain(x).square().sum()).backward()
    output = checkpoint(checked, x.detach().requires_grad_(), use_reentrant=reentrant)
    (checked.weight.square().sum() + output.square().sum()).backward()
    torch.testing.assert_close(checked.weight.grad, plain.weight.grad)
    torch.testing.assert_close(checked.state_dict(), plain.state_dict())


def test_an_average_of_layers_uses_their_thresholds():
    average, x = AveragedModel(fresh(), use_buffers=True).eval(), features()[2][:50]
    for _ in range(2):
        average.update_parameters(trained())
    torch.testing.assert_close(average(x), trained()(x))
