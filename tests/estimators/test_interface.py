"""The estimators' public interface. A change here is a change that users will notice."""

import inspect

import torch_scsa.sklearn

DEFAULTS = {
    "SCSAClassifier": {
        "alphas": 40,
        "eps": 1e-3,
        "concavities": (0.0, 0.25, 0.5),
        "cv": None,
        "fit_intercept": True,
        "positive": False,
        "groups": None,
        "class_weight": None,
        "tol": 1e-3,
        "max_iter": 10_000,
    },
    "SCSACoder": {
        "dictionary": None,
        "transform_algorithm": "auto",
        "transform_n_nonzero_coefs": None,
        "transform_alpha": None,
        "split_sign": False,
        "positive_code": False,
        "transform_max_iter": None,
        "noise_std": None,
        "sigma_min": None,
        "groups": None,
    },
    "SCSADictionaryLearning": {
        "n_components": None,
        "n_nonzero_coefs": None,
        "positive_code": False,
        "max_steps": None,
        "batch_size": 256,
        "transform_max_iter": 40,
        "dict_init": None,
        "random_state": None,
    },
    "SCSARegressor": {
        "alphas": 40,
        "eps": 1e-3,
        "concavities": (0.0, 0.25, 0.5),
        "cv": None,
        "fit_intercept": True,
        "positive": False,
        "groups": None,
        "loss": None,
        "tol": 1e-3,
        "max_iter": 10_000,
    },
}


def test_names_and_defaults():
    assert torch_scsa.sklearn.__all__ == list(DEFAULTS)
    for name, defaults in DEFAULTS.items():
        parameters = inspect.signature(getattr(torch_scsa.sklearn, name)).parameters
        assert {key: value.default for key, value in parameters.items()} == defaults
