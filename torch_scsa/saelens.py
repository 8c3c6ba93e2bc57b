"""`SparseAutoencoder` as the architecture `"scsa"` of SAELens. Importing this module registers it.

`SCSATrainingSAEConfig` trains one with SAELens's runners. `SAE.load_from_disk` and
`SAE.from_pretrained` then give an `SCSASAE`, as `SCSASAE.from_layer` does for a layer trained here.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa._base.checks import check_count
from torch_scsa._base.tensors import working_dtype
from torch_scsa.methods.coding._fits import with_gradient
from torch_scsa.methods.coding._schedule import Plan, code
from torch_scsa.nn._autoencoder import SparseAutoencoder, check_mean_count

try:
    import sae_lens
    from sae_lens.saes.sae import SAE, SAEConfig, SAEMetadata, TrainingSAE, TrainingSAEConfig
except ImportError as error:
    raise ImportError("torch_scsa.saelens needs SAELens: pip install sae-lens") from error

__all__ = ["SCSASAE", "SCSASAEConfig", "SCSATrainingSAE", "SCSATrainingSAEConfig"]


@dataclass
class _Settings:
    k: float = 32
    iters: int = 8
    nonneg: bool = True

    @classmethod
    def architecture(cls) -> str:
        return "scsa"


def _check(cfg: Any) -> None:
    check_mean_count(cfg.k, cfg.d_in, cfg.d_sae)
    check_count(cfg.iters, "iters")
    if not cfg.apply_b_dec_to_input:
        raise ValueError("apply_b_dec_to_input must be True: the codes are fitted to x − b_dec")
    if cfg.normalize_activations == "covariance_whitening":
        raise ValueError("covariance_whitening cannot be folded into a solver; whiten x yourself")


@dataclass
class SCSASAEConfig(_Settings, SAEConfig):  # type: ignore[misc]
    """SAELens's settings, and `k`, `iters` and `nonneg` as for `SparseAutoencoder`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check(self)


@dataclass
class SCSATrainingSAEConfig(_Settings, TrainingSAEConfig):  # type: ignore[misc]
    """The same for training. `decoder_init_norm` has no use, since atoms have unit norm."""

    decoder_init_norm: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check(self)
        if self.decoder_init_norm not in (None, 1):
            raise ValueError("the atoms have unit norm; leave out decoder_init_norm")


def _for_inference(layer: SparseAutoencoder) -> dict[str, Tensor]:
    """The tensors of an `SCSASAE`."""
    if not layer._is_started():
        raise ValueError("the layer has no thresholds yet; train it, or call its calibrate")
    thresholds = layer._thresholds(working_dtype(layer.weight.dtype))[0] * layer.scale
    tensors = {"W_dec": layer.atoms, "b_dec": layer.bias, "thresholds": thresholds}
    return {name: tensor.detach().to(layer.weight.dtype) for name, tensor in tensors.items()}


class _Solver:
    """What both classes have in place of an encoder's weights."""

    W_dec: Any
    cfg: Any

    @property
    def W_enc(self) -> Any:
        """`W_dec` transposed, for tools that ask. It is not what gives the codes."""
        return self.W_dec.T

    def fold_and_get_W_dec_norm(self) -> Tensor:
        """The atoms have unit norm already."""
        norms: Tensor = self.W_dec.detach().norm(dim=-1)
        if not torch.allclose(norms, torch.ones_like(norms), atol=0.01):
            raise NotImplementedError("other norms cannot be folded without changing the codes")
        return norms

    def fold_activation_whitening(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("whitening cannot be folded into a solver")


class SCSASAE(_Solver, SAE):  # type: ignore[misc]
    """A trained autoencoder, from activations `(..., d_in)` to codes `(..., d_sae)` and back.

    Its tensors are `W_dec`, `b_dec` and `thresholds`, and encoding changes none of them. There are
    no pre-activations, so `hook_sae_acts_pre` sees the codes.

    Example:
        >>> x = torch.randn(500, 16)
        >>> layer = ts.nn.SparseAutoencoder(16, 64, k=4).calibrate(x).eval()
        >>> sae = SCSASAE.from_layer(layer, model_name="gpt2", hook_name="blocks.3.hook_resid_pre")
        >>> torch.allclose(sae.encode(x), layer.encode(x))
        True
    """

    @classmethod
    def from_layer(cls, layer: SparseAutoencoder, **metadata: Any) -> "SCSASAE":
        """A copy of a trained layer. The keywords, such as `hook_name`, become `cfg.metadata`."""
        cfg = {
            "d_in": layer.d_in,
            "d_sae": layer.n_atoms,
            "dtype": str(layer.weight.dtype).removeprefix("torch."),
            "device": str(layer.weight.device),
            "metadata": SAEMetadata(**metadata),
        }
        sae = cls(SCSASAEConfig(**cfg, k=layer.k, iters=layer.iters, nonneg=layer.nonneg))
        sae.load_state_dict(_for_inference(layer))
        return sae

    def initialize_weights(self) -> None:
        d_in, like = self.cfg.d_in, {"dtype": self.dtype, "device": self.device}
        self.W_dec = nn.Parameter(
            nn.functional.normalize(torch.randn(self.cfg.d_sae, d_in, **like))
        )
        self.b_dec = nn.Parameter(torch.zeros(d_in, **like))
        self.register_buffer("thresholds", torch.ones(self.cfg.iters + 1, **like))

    def encode(self, x: Tensor) -> Any:
        """The codes, `(..., d_sae)`."""
        x, dtype = self.process_sae_in(x), working_dtype(self.dtype)
        rows, atoms = x.reshape(-1, self.cfg.d_in).to(dtype), self.W_dec.to(dtype)
        plan = Plan(self.cfg.k, self.cfg.d_sae, self.cfg.iters, self.cfg.nonneg)
        with torch.no_grad():
            codes = code(
                atoms.detach(), rows.detach(), plan, self.thresholds[None].to(dtype)
            ).values
        codes = with_gradient(codes, rows, atoms, plan.width())
        codes = codes.reshape(*x.shape[:-1], plan.m).to(self.dtype)
        return self.hook_sae_acts_post(self.hook_sae_acts_pre(codes))

    def decode(self, feature_acts: Tensor) -> Any:
        """The reconstruction, `(..., d_in)`."""
        x = self.hook_sae_recons(feature_acts @ self.W_dec + self.b_dec)
        return self.reshape_fn_out(self.run_time_activation_norm_fn_out(x), self.d_head)

    @torch.no_grad()
    def fold_activation_norm_scaling_factor(self, scaling_factor: float) -> None:
        """Take unscaled activations from now on. The codes are then in their units too."""
        self.b_dec.div_(scaling_factor)
        self.thresholds.div_(scaling_factor)
        self.cfg.normalize_activations = "none"


class SCSATrainingSAE(_Solver, TrainingSAE):  # type: ignore[misc]
    """A `SparseAutoencoder`, held as `layer`, under SAELens's trainer.

    Only `training_forward_pass` moves its thresholds, so evaluating it changes nothing.

    Example:
        >>> SCSATrainingSAE(SCSATrainingSAEConfig(d_in=16, d_sae=64, k=4)).layer
        SparseAutoencoder(16, 64, k=4, iters=8, nonneg=True)
    """

    _learning = False

    def initialize_weights(self) -> None:
        cfg, like = self.cfg, {"dtype": self.dtype, "device": self.device}
        self.layer = SparseAutoencoder(
            cfg.d_in, cfg.d_sae, cfg.k, iters=cfg.iters, nonneg=cfg.nonneg, **like
        )

    @property
    def W_dec(self) -> Tensor:
        """The layer's atoms. Writing to them has no effect; assign `layer` instead."""
        return self.layer.atoms

    @property
    def b_dec(self) -> Tensor:
        """The layer's bias."""
        return self.layer.bias

    def encode_with_hidden_pre(self, x: Tensor) -> tuple[Any, Any]:
        """The codes, twice, since there are no pre-activations."""
        # The layer takes off the bias itself, and on the first batch does not know it yet.
        x = self.hook_sae_input(self.reshape_fn_in(x.to(self.dtype)))
        codes = self.layer.train(self._learning).encode(self.run_time_activation_norm_fn_in(x))
        codes = self.hook_sae_acts_pre(codes)
        return self.hook_sae_acts_post(codes), codes

    def training_forward_pass(self, step_input: Any) -> Any:
        self._learning = True
        try:
            return super().training_forward_pass(step_input)
        finally:
            self._learning = False

    def get_coefficients(self) -> dict[str, float]:
        return {}

    def calculate_aux_loss(self, *_: Any, **__: Any) -> dict[str, Tensor]:
        return {}

    @torch.no_grad()
    def fold_activation_norm_scaling_factor(self, scaling_factor: float) -> None:
        """Take unscaled activations from now on. The codes are then in their units too."""
        self.layer.centre.div_(scaling_factor)
        self.layer.scale.div_(scaling_factor)
        self.cfg.normalize_activations = "none"

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        # Every save starts here, and `layer` may have been replaced or calibrated by now.
        for name in ("k", "iters", "nonneg"):
            setattr(self.cfg, name, getattr(self.layer, name))
        return super().state_dict(*args, **kwargs)

    def process_state_dict_for_saving_inference(self, state_dict: dict[str, Any]) -> None:
        state_dict.clear()
        state_dict.update(_for_inference(self.layer))


sae_lens.register_sae_class(_Settings.architecture(), SCSASAE, SCSASAEConfig)
sae_lens.register_sae_training_class(
    _Settings.architecture(), SCSATrainingSAE, SCSATrainingSAEConfig
)
