"""The layers, which `torch_scsa` itself exports."""

from torch_scsa.nn._convnet import SCSAConvNet
from torch_scsa.nn._scsa import SCSA
from torch_scsa.nn._scsafit import SCSAFIT
from torch_scsa.nn._scsanet import SCSANet

__all__ = ["SCSA", "SCSAFIT", "SCSAConvNet", "SCSANet"]
