"""Against the real SAELens. `make test-saelens` runs these."""

import json

import pytest
import torch
from sae_lens import SAE, SAETrainer, StandardSAE, StandardSAEConfig, TrainingSAE
from sae_lens.config import LoggingConfig, SAETrainerConfig
from safetensors.torch import load_file

import torch_scsa as ts
from examples import sparse_autoencoder
from tests.autoencoder.features import D, K, M, cosine, count, features, fresh, trained
from torch_scsa.saelens import SCSASAE, SCSATrainingSAE, SCSATrainingSAEConfig


def test_a_layer_is_saved_and_loaded_to_the_same_codes(tmp_path):
    x = features()[2][:600]
    layer = trained().calibrate(x, iters=20)
    SCSASAE.from_layer(layer, hook_name="blocks.3.hook_resid_pre").save_model(tmp_path)
    assert json.loads((tmp_path / "cfg.json").read_text())["architecture"] == "scsa"
    assert set(load_file(tmp_path / "sae_weights.safetensors")) == {"W_dec", "b_dec", "thresholds"}
    sae = SAE.load_from_disk(tmp_path, fold_W_dec_norm=True)
    assert sae.cfg.metadata.hook_name == "blocks.3.hook_resid_pre"
    x = x.view(3, 200, D)
    for _ in range(2):
        assert torch.equal(sae.encode(x), layer.encode(x))
    output, cache = sae.run_with_cache(x)
    torch.testing.assert_close(output, layer(x))
    assert torch.equal(cache["hook_sae_acts_post"], layer.encode(x))


def test_hooks_and_gradients():
    layer, x = trained(), features()[2][:20].clone().requires_grad_()
    sae = SCSASAE.from_layer(layer)
    torch.testing.assert_close(*(torch.autograd.grad(f(x).sin().sum(), x) for f in (sae, layer)))
    ablated = sae.run_with_hooks(x, fwd_hooks=[("hook_sae_acts_post", lambda z, hook: 0 * z)])
    torch.testing.assert_close(ablated, layer.bias.expand_as(x))


@pytest.mark.parametrize("normalize", ["none", "expected_average_only_in"])
def test_its_trainer_finds_the_atoms(tmp_path, normalize):
    atoms, _, x = features(12)
    x = 30 * x + 7
    torch.manual_seed(0)
    cfg = SCSATrainingSAEConfig(d_in=D, d_sae=M, k=K, normalize_activations=normalize)
    settings = SAETrainerConfig(
        total_training_samples=500 * 128,
        train_batch_size_samples=128,
        lr=0.003,
        lr_end=0.003,
        n_batches_for_norm_estimate=5,
        logger=LoggingConfig(log_to_wandb=False),
    )
    batches = (x[torch.randint(len(x), (128,))] for _ in range(1000))
    sae, x = SAETrainer(settings, SCSATrainingSAE(cfg), batches).fit(), x[:2000]
    assert cosine(sae.layer, atoms) > 0.97
    assert count(sae, x) == pytest.approx(K, rel=0.05)
    sae.save_model(tmp_path / "training")
    assert torch.equal(TrainingSAE.load_from_disk(tmp_path / "training").encode(x), sae.encode(x))
    sae.layer.calibrate(x, iters=20)
    sae.save_inference_model(tmp_path / "final")
    loaded = SAE.load_from_disk(tmp_path / "final")
    assert isinstance(loaded, SCSASAE)
    # A scale that is no power of two rounds differently, which can tip a code at the threshold.
    assert torch.isclose(loaded.encode(x), sae.encode(x), atol=1e-2).all(1).float().mean() > 0.99
    assert (loaded(x) - x).square().mean() < 0.04 * x.var(0).mean()


def test_a_layer_starts_from_another_architectures_decoder():
    other = StandardSAE(StandardSAEConfig(d_in=D, d_sae=M))
    atoms, _, x = features()
    other.W_dec.data, other.b_dec.data = atoms / 10, torch.full((D,), 3.0)
    layer = ts.nn.SparseAutoencoder.from_decoder(other.W_dec, other.b_dec, k=K).calibrate(x + 3)
    assert (SCSASAE.from_layer(layer)(x + 3) - x - 3).square().mean() < 0.02 * x.var()


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="no thresholds yet"):
        SCSASAE.from_layer(fresh())
    with pytest.raises(ValueError, match="apply_b_dec_to_input"):
        SCSATrainingSAEConfig(d_in=D, d_sae=M, k=K, apply_b_dec_to_input=False)


def test_the_example_keeps_most_of_the_language_models_loss(tmp_path, capsys):
    results = sparse_autoencoder.main(["--quick", "--out", str(tmp_path)])
    _, _, clean, spliced, ablated = results.values()
    assert spliced - clean < 0.25 * (ablated - clean)
    assert capsys.readouterr().out.count("atom ") == sparse_autoencoder.SHOWN


def test_a_replaced_layer_is_saved_with_its_own_settings(tmp_path):
    sae, x = SCSATrainingSAE(SCSATrainingSAEConfig(d_in=D, d_sae=M, k=8)), features()[2][:500]
    sae.layer = fresh(D, M, 2, nonneg=False).calibrate(x, iters=3)
    sae.save_model(tmp_path)
    assert torch.equal(TrainingSAE.load_from_disk(tmp_path).encode(x), sae.encode(x))
