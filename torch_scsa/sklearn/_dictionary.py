"""Dictionary learning."""

import copy
import math
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torch_scsa._base.tensors import as_tensor
from torch_scsa.nn import SparseAutoencoder
from torch_scsa.nn._upkeep import ENTRY
from torch_scsa.sklearn._design import Array
from torch_scsa.sklearn._inputs import check_features, check_numbers

_RATE = 0.003
_STRUCTURE = ("n_components", "n_nonzero_coefs", "positive_code")
# By default `fit` takes as many batches as X has rows, within these ends.
_BATCHES = (100, 2000)
# So many samples fix the mean count to about 1%.
_CALIBRATION = 8192


class SCSADictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Learns atoms with X ≈ codes·components_ + intercept_, and a given mean count of them in use.

    It trains a `torch_scsa.nn.SparseAutoencoder` by Adam, at a rate that falls to 0 over the second
    half of `fit`. Unlike `MiniBatchDictionaryLearning` it learns an intercept and has no penalty to
    tune, and a sample that needs more atoms gets more. X may be in any units.

    The thresholds that give the mean count are calibrated on up to 8,192 rows of X, which the
    estimator keeps. With fewer than about ten rows for each atom, the atoms overfit those rows, and
    new samples get more non-zeros than asked for.

    Args:
        n_components: The number of atoms. The default is the number of features.
        n_nonzero_coefs: The mean number of non-zeros in a code. The default is a tenth of the
            features or of the atoms, whichever are fewer, and at least 1.
        positive_code: Keep the codes ≥ 0.
        max_steps: The batches that `fit` trains on. The default is one for each row of X, but
            from 100 to 2,000.
        batch_size: The samples in a batch.
        transform_max_iter: The iterations of `transform`. Training takes 8.
        dict_init: Atoms to start from, `(n_components, n_features)`. The default is samples of X.
        random_state: A seed or a `RandomState`.

    Attributes:
        components_: The atoms as rows of unit norm, `(n_components, n_features)`.
        intercept_: What a code of zeros stands for, `(n_features,)`.
        n_components_: The number of atoms.
        n_steps_: The batches trained on.
        n_features_in_: The width of X.
        feature_names_in_: The column names of X, if it had any.

    Example:
        >>> from sklearn.datasets import make_sparse_coded_signal
        >>> X, atoms, _ = make_sparse_coded_signal(
        ...     4000, n_components=30, n_features=20, n_nonzero_coefs=3, random_state=0
        ... )
        >>> model = SCSADictionaryLearning(30, n_nonzero_coefs=3, max_steps=300, random_state=0)
        >>> model = model.fit(X)
        >>> bool(abs(model.components_ @ atoms.T).max(0).mean() > 0.98)
        True
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "n_components": [Interval(Integral, 1, None, closed="left"), None],
        "n_nonzero_coefs": [Interval(Real, 1, None, closed="left"), None],
        "positive_code": ["boolean"],
        "max_steps": [Interval(Integral, 1, None, closed="left"), None],
        "batch_size": [Interval(Integral, 1, None, closed="left")],
        "transform_max_iter": [Interval(Integral, 1, None, closed="left")],
        "dict_init": ["array-like", None],
        "random_state": ["random_state"],
    }

    _recent: Tensor

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_nonzero_coefs: float | None = None,
        positive_code: bool = False,
        max_steps: int | None = None,
        batch_size: int = 256,
        transform_max_iter: int = 40,
        dict_init: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.n_nonzero_coefs = n_nonzero_coefs
        self.positive_code = positive_code
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.transform_max_iter = transform_max_iter
        self.dict_init = dict_init
        self.random_state = random_state

    @torch.inference_mode(False)
    def fit(self, X: Any, y: Any = None) -> "SCSADictionaryLearning":
        """Learn from X `(n_samples, n_features)`. y is not used."""
        self._validate_params()
        rows = self._begin(X)
        steps = self.max_steps or int(np.clip(len(rows), *_BATCHES))
        for step in range(steps):
            self._step(self._drawn(rows, self.batch_size), min(1, 2 * (1 - step / steps)))
        self._publish(rows)._coder()
        return self

    @torch.inference_mode(False)
    def partial_fit(self, X: Any, y: Any = None) -> "SCSADictionaryLearning":
        """Train on each row of X once, in batches and at a constant rate. y is not used."""
        self._validate_params()
        rows = self._rows(X) if hasattr(self, "components_") else self._begin(X)
        if self._structure() != self._begun_with:
            raise ValueError(f"{', '.join(_STRUCTURE)} cannot change in partial_fit; call fit")
        rows = rows.to(self._layer.weight.dtype)
        order = torch.from_numpy(self._random.permutation(len(rows)))
        for batch in order.tensor_split(math.ceil(len(rows) / self.batch_size)):
            self._step(rows[batch], 1)
        return self._publish(rows)

    def transform(self, X: Any) -> Array:
        """The codes `(n_samples, n_components)`, in X's dtype."""
        check_is_fitted(self, "components_")
        rows = self._rows(X)
        with torch.no_grad():
            parts = [self._coder().encode(part) for part in rows.split(_CALIBRATION)]
        return torch.cat(parts).to(rows.dtype).numpy()

    def inverse_transform(self, X: Any) -> Array:
        """The signals `(n_samples, n_features)` of the codes X."""
        check_is_fitted(self, "components_")
        codes = check_numbers(self, X, "X")
        if codes.shape[1] != self.n_components_:
            raise ValueError(
                f"the codes have {codes.shape[1]} columns; pass the {self.n_components_} that "
                "transform returns"
            )
        return np.asarray(codes @ self.components_ + self.intercept_, codes.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _rows(self, X: Any) -> Tensor:
        return as_tensor(check_features(self, X, reset=False), "X")

    def _drawn(self, rows: Tensor, count: int) -> Tensor:
        if len(rows) <= count:
            return rows
        return rows[torch.from_numpy(self._random.randint(len(rows), size=count))]

    def _begin(self, X: Any) -> Tensor:
        """Check X, and make a new layer for it."""
        rows = as_tensor(check_features(self, X, reset=True, ensure_min_samples=2), "X")
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        d, self._random = rows.shape[1], np.random.RandomState(seed)
        given = None if self.dict_init is None else check_numbers(self, self.dict_init, "dict_init")
        m = self.n_components or (d if given is None else len(given))
        k = self.n_nonzero_coefs or max(min(d, m) // 10, 1)
        if k > min(d, m):
            raise ValueError(
                f"n_nonzero_coefs is {k}, with n_features = {d} and {m} atoms; pass at most "
                f"{min(d, m)}"
            )
        if given is not None and given.shape != (m, d):
            raise ValueError(f"dict_init has shape {given.shape}; pass {(m, d)}")
        if (rows == rows[0]).all():
            raise ValueError("all rows of X are equal; pass at least two different samples")
        self._layer = self._new_layer(rows, m, k, given)
        self._optimizer = torch.optim.Adam(self._layer.parameters())
        self.n_steps_, self._begun_with = 0, self._structure()
        # The layer starts from its first two batches, which must be large enough and must vary.
        self._recent = rows[[0, int((rows != rows[0]).any(1).int().argmax())]]
        first = torch.cat([self._drawn(rows, max(m, 256)), self._recent])
        with torch.no_grad():
            for _ in range(2):
                self._layer.encode(first)
        return rows

    def _new_layer(self, rows: Tensor, m: int, k: float, given: Array | None) -> SparseAutoencoder:
        d, nonneg = rows.shape[1], bool(self.positive_code)
        noise = self._random.normal(0, ENTRY, (m, d))
        start = noise if given is None else np.where(given.any(1, keepdims=True), given, noise)
        weight = torch.from_numpy(start).to(rows.dtype)
        # The layer draws from torch's global generator, which must be left as it was.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            if given is not None:
                return SparseAutoencoder.from_decoder(weight, rows.mean(0), k=k, nonneg=nonneg)
            layer = SparseAutoencoder(d, m, k, nonneg=nonneg, dtype=rows.dtype)
        layer.weight.data = weight
        return layer

    def _structure(self) -> list[Any]:
        return [getattr(self, name) for name in _STRUCTURE]

    def _step(self, batch: Tensor, share_of_rate: float) -> None:
        self._optimizer.param_groups[0]["lr"] = _RATE * share_of_rate
        with torch.enable_grad():
            (self._layer(batch) - batch).square().mean().backward()
        self._optimizer.step()
        self._optimizer.zero_grad()
        self.n_steps_ += 1

    def _coder(self) -> SparseAutoencoder:
        """The layer with the iterations of `transform`, calibrated when first needed."""
        if (iters := self.transform_max_iter) not in self._coders:
            layer = copy.deepcopy(self._layer).eval()
            self._coders[iters] = layer.calibrate(self._recent, iters=iters)
        return self._coders[iters]

    def _publish(self, rows: Tensor) -> "SCSADictionaryLearning":
        """Set the attributes, after training on these rows."""
        self.components_ = self._layer.atoms.detach().numpy()
        self.intercept_ = self._layer.bias.detach().numpy()
        self.n_components_ = len(self.components_)
        recent = torch.cat([self._drawn(rows, _CALIBRATION), self._recent])[:_CALIBRATION].clone()
        if (recent != recent[0]).any():
            self._recent = recent
        self._coders: dict[int, SparseAutoencoder] = {}
        return self
