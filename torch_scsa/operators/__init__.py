"""Linear operators: maps that are given by their products with A and Aᴴ, and not as a matrix."""

from torch_scsa.operators._algebra import adjoint_of as _adjoint_of
from torch_scsa.operators._base import Operator
from torch_scsa.operators._check import check_adjoint
from torch_scsa.operators._convert import as_operator
from torch_scsa.operators._convert import compose as _compose
from torch_scsa.operators._convolution import Convolution
from torch_scsa.operators._dct import DCT
from torch_scsa.operators._dense import Dense
from torch_scsa.operators._function import FromFunction
from torch_scsa.operators._local_dct import LocalDCT
from torch_scsa.operators._sampling import Fourier, Mask
from torch_scsa.operators._sense import Sense
from torch_scsa.operators._sparse import Sparse
from torch_scsa.operators._stft import STFT
from torch_scsa.operators._wavelet import Wavelet

Operator._adjoint_of, Operator._compose = _adjoint_of, _compose

__all__ = [
    "DCT",
    "STFT",
    "Convolution",
    "Dense",
    "Fourier",
    "FromFunction",
    "LocalDCT",
    "Mask",
    "Operator",
    "Sense",
    "Sparse",
    "Wavelet",
    "as_operator",
    "check_adjoint",
]
