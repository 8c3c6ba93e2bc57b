"""Sparse recovery and sparse coding as `torch.nn` modules.

`SCSA`, `SCSAFIT`, `SCSANet` and `SCSAConvNet` recover x from b for a given A, and `torch_scsa`
exports them too. `SparseLinear`, `SparseConv2d` and `SparseAutoencoder` learn a dictionary.
"""

from torch_scsa.nn._autoencoder import SparseAutoencoder
from torch_scsa.nn._convnet import SCSAConvNet
from torch_scsa.nn._scsa import SCSA
from torch_scsa.nn._scsafit import SCSAFIT
from torch_scsa.nn._scsanet import SCSANet
from torch_scsa.nn._sparse_conv import SparseConv2d
from torch_scsa.nn._sparse_linear import SparseLinear

__all__ = [
    "SCSA",
    "SCSAFIT",
    "SCSAConvNet",
    "SCSANet",
    "SparseAutoencoder",
    "SparseConv2d",
    "SparseLinear",
]
