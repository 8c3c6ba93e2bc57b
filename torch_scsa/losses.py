"""Losses for outliers, clipping, counts and labels. Pass one to `solve` or a layer as `loss=`."""

from torch_scsa.objective._clipped import Clipped
from torch_scsa.objective._logistic import Logistic
from torch_scsa.objective._loss import Loss
from torch_scsa.objective._poisson import Poisson
from torch_scsa.objective._robust import Robust

__all__ = ["Clipped", "Logistic", "Loss", "Poisson", "Robust"]
