"""scikit-learn estimators: sparse regression and classification, coding and dictionaries."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_scsa.sklearn needs scikit-learn; run pip install scikit-learn, "
        'or pip install ".[sklearn]" in the torch-scsa source folder',
        name=error.name,
    ) from None

from torch_scsa.sklearn._classifier import SCSAClassifier
from torch_scsa.sklearn._coder import SCSACoder
from torch_scsa.sklearn._dictionary import SCSADictionaryLearning
from torch_scsa.sklearn._regressor import SCSARegressor

__all__ = ["SCSAClassifier", "SCSACoder", "SCSADictionaryLearning", "SCSARegressor"]
