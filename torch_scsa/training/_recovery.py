"""The LightningModule for layers that recover x from b."""

import io
import os
import pickle
from typing import Any, cast

import torch
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa._base.tensors import as_tensor, full_precision, working_dtype
from torch_scsa._checkpoint import AUTOENCODER, AnyLayer, build_layer, check_keywords, recipe
from torch_scsa.metrics import nmse
from torch_scsa.nn import SCSA, SCSAFIT
from torch_scsa.operators import Operator, as_operator
from torch_scsa.operators._convert import is_operator
from torch_scsa.operators._described import foreign_part
from torch_scsa.operators._sparse import is_sparse
from torch_scsa.problems import make_matrix
from torch_scsa.training._files import read_matrix
from torch_scsa.training._module import LayerModule
from torch_scsa.training._noise import measured
from torch_scsa.training._ranks import gather
from torch_scsa.training._settings import layer_name, typed, typed_settings
from torch_scsa.training._shapes import shapes_of, signal_shape_of


def _operator(A: Operator, learn_A: bool) -> Operator:
    trained = _trained(A)
    if learn_A and not trained:
        raise ValueError(
            "learn_A trains an operator's parameters, and this one has none; build it from an "
            "nn.Parameter, as in Convolution(nn.Parameter(kernels), shape)"
        )
    if trained and not learn_A:
        raise ValueError("A has parameters; set learn_A, or freeze them: A.requires_grad_(False)")
    if any(is_sparse(parameter) for parameter in trained):
        raise ValueError("Adam cannot train a sparse parameter; freeze it, or learn a dense A")
    return A


def _trained(A: Tensor | Operator) -> list[Tensor]:
    return [t for t in ([A] if isinstance(A, Tensor) else A.parameters()) if t.requires_grad]


def _read_A(A: Any, layer: str, learn_A: bool) -> Tensor | Operator | None:
    if layer == "SCSAConvNet":
        if A is not None or learn_A:
            raise ValueError("SCSAConvNet takes each batch's operator; leave out A and learn_A")
        return None
    if A is None:
        raise ValueError("model.A is missing; give a --config, a file, or {n: 250, m: 500}")
    if isinstance(A, dict):
        A = typed(make_matrix, A, "A")
        check_keywords(make_matrix, A, "A")
        for name in ("n", "m"):
            check_count(A.get(name), f"A.{name}")
        return make_matrix(**A)
    if is_operator(A) or callable(A):
        return _operator(as_operator(A), learn_A)
    matrix = read_matrix(A) if isinstance(A, str | os.PathLike) else as_tensor(A, "A")
    if matrix.ndim != 2:
        raise ValueError(f"A has shape {tuple(matrix.shape)}; pass one matrix, (n, m)")
    return matrix.detach().to(working_dtype(matrix.dtype))


def _storable(settings: dict[str, Any]) -> dict[str, Any]:
    """A copy that has been through a checkpoint: better to fail now than after the training."""
    if isinstance(W := settings.get("transform"), Operator):
        if part := foreign_part(W):
            raise ValueError(
                f"transform has a part, {part}, whose code no checkpoint can hold; use the "
                "built-in operators, or train on A @ transform for the coefficients"
            )
        rest = {name: value for name, value in settings.items() if name != "transform"}
        return {**_storable(rest), "transform": W}
    buffer = io.BytesIO()
    torch.save(settings, buffer)
    buffer.seek(0)
    try:
        return dict(torch.load(buffer, weights_only=True))
    except pickle.UnpicklingError:
        raise ValueError(
            "settings holds an object that a checkpoint cannot; use Python numbers, strings, "
            "lists and tensors, and a dict for options"
        ) from None


class Recovery(LayerModule):
    """Trains a layer to recover x `(batch, m)` from b `(batch, n)`, by Adam on the NMSE in dB.

    Under an operator, x and b have its shapes. Batches come from `SyntheticData` or `FileData`, or
    are pairs (b, x). For `SCSAConvNet` they come from `ImageData`, or are dicts of `"x"`, `"b"`,
    `"A"` and, if known, `"noise_std"`.

    Args:
        A: A matrix `(n, m)`, an operator, a file in any format of `torch-scsa solve`, or a dict of
            arguments for `problems.make_matrix`. None for `SCSAConvNet`.
        layer: `"SCSANet"`, `"SCSAFIT"`, `"SCSA"` or `"SCSAConvNet"`.
        settings: The layer's keyword arguments. `loss` is a built-in loss, its name, or a dict of
            `"name"` and its arguments. One of your own is refused: no checkpoint can hold it.
        learn_A: Train A too, at a fixed Frobenius norm. A matrix is copied. Of an operator, each
            `nn.Parameter` is trained in place, and keeps its own norm.
        lr: The learning rate.
        anneal: Raise the rate to `lr` at first, and lower it along a cosine to 0 at the last step.

    Example:
        >>> model = Recovery({"n": 20, "m": 40}, "SCSANet", {"layers": 4})
        >>> model(torch.ones(3, 20)).shape
        torch.Size([3, 40])
    """

    layer: AnyLayer

    def __init__(
        self,
        # Naming the dict lets the command line set one of its keys, as in --model.A.n 100.
        A: dict[str, Any] | Any = None,
        layer: str = "SCSANet",
        settings: dict[str, Any] | None = None,
        *,
        learn_A: bool = False,
        lr: float = 0.02,
        anneal: bool = False,
    ) -> None:
        layer, settings = layer_name(layer), _storable(typed_settings(layer, settings or {}))
        if layer == AUTOENCODER:
            raise ValueError(f"{layer} recovers nothing; train it with Autoencoding")
        # The layer gets a copy, so that training a parameter does not change the recipe.
        built = build_layer(_read_A(A, layer, learn_A), layer, _storable(settings), learn_A)
        super().__init__(built, settings, learn_A, lr, anneal)
        self._norms: list[list[float]] = []

    @classmethod
    def _arguments(cls, checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        return recipe(checkpoint, given.get("A"))

    def _signal_dtype(self) -> torch.dtype:
        """That of A, unless it is an operator that serves any precision."""
        A = self.layer.A
        if isinstance(A, Tensor):
            return working_dtype(A.dtype)
        return working_dtype(A.dtype or torch.float32, cast(torch.dtype, self.dtype))

    def forward(self, b: Any, **given: Any) -> Tensor:
        """x, `(..., m)`. Keywords go to the layer."""
        x: Tensor = self.layer(b, **given)
        return x

    def _recover(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The estimate and the truth."""
        if isinstance(batch, dict) and "b" in batch:
            return self(**{name: v for name, v in batch.items() if name != "x"}), batch["x"]
        b, x = self._pair(batch)
        return self(b), x

    def _pair(self, batch: Any) -> tuple[Tensor, Tensor]:
        if not isinstance(batch, dict):
            b, x = batch
            return b, x
        x, A = batch["x"], self.layer.A
        dtype, (given, taken) = working_dtype(self._signal_dtype(), x.dtype), shapes_of(A)
        if len(x) == 0:
            return x.new_empty(0, *given), x
        # A transform may give a shape to the signals that A takes flattened.
        lead = x.shape[: -len(signal_shape_of(self.layer))]
        batch = {**batch, "x": x.to(dtype).reshape(*lead, *taken)}
        with full_precision(x.device):
            return measured(A.to(dtype) if isinstance(A, Tensor) else A, **batch), x

    def training_step(self, batch: Any) -> Tensor:
        estimate, x = self._recover(batch)
        loss = nmse(estimate, x)
        self.log("train_nmse", loss, prog_bar=True, batch_size=len(x))
        return loss

    def validation_step(self, batch: Any) -> None:
        estimate, x = self._recover(batch)
        wide = working_dtype(x.dtype, estimate.dtype, torch.float64)
        self._norms.append([float(t.cpu().to(wide).norm()) for t in (estimate - x, x)])

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def predict_step(self, batch: Any) -> Any:
        if isinstance(batch, dict) and "b" in batch:
            given = {name: value for name, value in batch.items() if name != "x"}
        else:
            given = {"b": batch if isinstance(batch, Tensor) else self._pair(batch)[0]}
        exact = isinstance(self.layer, SCSAFIT) and self._recipe["settings"].get("stages") is None
        if not (exact or isinstance(self.layer, SCSA)):
            return self(**given)
        self._solution = cast(SCSA, self.layer).solve(**given)
        return self._solution.x

    def _report(self, name: str) -> None:
        """A ratio of sums over the whole set, which a mean over batches is not."""
        norms = torch.tensor(gather(self.trainer, self._norms), dtype=torch.float64)
        error, signal = norms.norm(dim=0)
        self.log(name, float(20 * (error / signal).log10()), prog_bar=True, sync_dist=True)
        self._norms = []

    def on_validation_epoch_end(self) -> None:
        self._report("val_nmse")

    def on_test_epoch_end(self) -> None:
        self._report("test_nmse")

    def setup(self, stage: str) -> None:
        if stage == "fit" and not list(self.parameters()):
            raise ValueError(
                f"this {self._recipe['layer']} has nothing to train; set learn_A, or for SCSAFIT "
                "give stages, iters and learn in settings"
            )

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        # Left free, A would beat the noise just by growing.
        trained = _trained(self.layer.A) if self._learn_A else []
        sizes = [parameter.detach().norm() for parameter in trained]
        super().optimizer_step(*args, **kwargs)
        with torch.no_grad():
            for parameter, size in zip(trained, sizes, strict=True):
                # A parameter that starts at zero has no norm to keep.
                parameter.mul_(torch.where(size > 0, size / parameter.norm(), 1))
