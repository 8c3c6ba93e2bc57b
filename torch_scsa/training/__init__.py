"""Training with Lightning, from Python or as `torch-scsa fit|test|predict`."""

import sys
from pathlib import Path

try:
    import jsonargparse  # noqa: F401
    import lightning  # noqa: F401
except ModuleNotFoundError as error:
    _message = (
        f"torch_scsa.training needs {error.name}; "
        'run pip install ".[train]" in the torch-scsa source folder'
    )
    # The command imports this package before its `main` can catch anything.
    if Path(sys.argv[0]).stem == "torch-scsa" or (
        sys.argv[0] == "-m" and __name__ in sys.orig_argv
    ):
        raise SystemExit(_message) from None
    raise ModuleNotFoundError(_message, name=error.name) from None

from torch_scsa.training._arrays import ArrayData
from torch_scsa.training._autoencoding import Autoencoding
from torch_scsa.training._data import FileData, SyntheticData
from torch_scsa.training._images import ImageData
from torch_scsa.training._recovery import Recovery

__all__ = ["ArrayData", "Autoencoding", "FileData", "ImageData", "Recovery", "SyntheticData"]
