"""`SCSACoder` beside `SparseCoder`."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits, make_sparse_coded_signal
from sklearn.decomposition import SparseCoder
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

import torch_scsa as ts
from torch_scsa.sklearn import SCSACoder

close = np.testing.assert_allclose
CLEAN, ATOMS, CODES = make_sparse_coded_signal(
    30, n_components=80, n_features=40, n_nonzero_coefs=10, random_state=0
)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(CLEAN.shape)
X = CLEAN + NOISE


@checks.parametrize_with_checks([SCSACoder()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("check", "width"),
    [
        (checks.check_transformer_general, 3),
        (checks.check_transformers_unfitted_stateless, 5),
        (checks.check_estimators_pickle, 3),
        (checks.check_estimators_dtypes, 5),
        (checks.check_methods_subset_invariance, 3),
        (checks.check_n_features_in_after_fitting, 4),
        (checks.check_dataframe_column_names_consistency, 8),
        (checks.check_transformer_get_feature_names_out_pandas, 3),
        (checks.check_set_output_transform_pandas, 5),
    ],
)
def test_scikit_learns_checks_with_a_dictionary_as_wide_as_their_data(check, width):
    check("SCSACoder", SCSACoder(np.random.default_rng(0).standard_normal((6, width))))


def test_it_needs_no_fit_and_beats_a_pursuit_that_knows_the_sparsity():
    theirs = SparseCoder(ATOMS, transform_n_nonzero_coefs=10).transform(X)
    assert np.linalg.norm(SCSACoder(ATOMS).transform(X) - CODES) < np.linalg.norm(theirs - CODES)
    with pytest.raises(NotFittedError):
        SCSACoder().transform(X)


def test_alpha_means_what_it_does_in_sparse_coder():
    theirs = SparseCoder(ATOMS, transform_algorithm="lasso_lars", transform_alpha=0.2).transform(X)
    ours = SCSACoder(ATOMS, transform_alpha=0.2, sigma_min=np.inf).transform(X)
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


def test_settings_reach_solve():
    coder = SCSACoder(ATOMS, transform_algorithm="fit", noise_std=0.02)
    close(coder.transform(X), ts.solve(ATOMS.T, X, method="fit", noise_std=0.02).x)
    with pytest.warns(ts.ConvergenceWarning):
        coder.set_params(transform_max_iter=2).transform(X)


@pytest.mark.parametrize("count", [1, 4, 20])
def test_codes_have_the_number_of_non_zeros_asked_for(count):
    atoms, rows = ATOMS * np.geomspace(1e-2, 1e2, 80)[:, None], np.r_[X, NOISE[:5]]
    codes = SCSACoder(atoms, transform_n_nonzero_coefs=count).transform(rows)
    for x, code in zip(rows, codes, strict=True):
        assert np.count_nonzero(code) == count
        close(code[code != 0], np.linalg.lstsq(atoms[code != 0].T, x, None)[0])
    pursuit = SparseCoder(ATOMS, transform_n_nonzero_coefs=count).transform(rows)
    assert np.linalg.norm(rows - codes @ atoms) < 1.1 * np.linalg.norm(rows - pursuit @ ATOMS)


def test_an_exact_code_gains_no_atoms():
    codes = SCSACoder(ATOMS, transform_n_nonzero_coefs=200).transform(np.r_[CLEAN, 0 * X[:1]])
    close(codes, np.r_[CODES, 0 * CODES[:1]], atol=1e-6)
    assert np.count_nonzero(codes) == np.count_nonzero(CODES)


@pytest.mark.parametrize("most", [None, 4])
def test_positive_codes(most):
    coder = SCSACoder(ATOMS, positive_code=True, transform_n_nonzero_coefs=most)
    codes = coder.transform(X[:6])
    assert (codes >= 0).all()
    assert 0 < np.count_nonzero(codes, axis=1).max() <= (most or 40)
    if most is None:
        close(coder.transform(abs(CODES) @ ATOMS + NOISE), abs(CODES), atol=0.1)


def test_atoms_with_one_label_enter_together():
    codes = np.zeros((30, 80))
    codes[:, 8:16] = [1, -1, 2, 1e-3] * 2
    labels = [f"group {j // 4}" for j in range(80)]
    found = SCSACoder(ATOMS, groups=labels).transform(codes @ ATOMS + NOISE)
    assert found[:, 8:16].all()
    close(found, codes, atol=0.1)


def test_split_signs_have_names_and_an_inverse():
    frame = pd.DataFrame(X.astype("f4"), index=np.arange(30) + 7).add_prefix("band")
    coder = SCSACoder(pd.DataFrame(ATOMS), split_sign=True).set_output(transform="pandas")
    codes = coder.fit_transform(frame)
    assert (codes.shape, codes.columns[-1], codes.index[0]) == ((30, 160), "scsacoder159", 7)
    assert set(codes.dtypes) == {np.dtype("f4")}
    assert (codes >= 0).all(axis=None)
    close(coder.inverse_transform(codes), X, atol=0.1)


def test_in_a_pipeline_and_a_grid_search():
    digits, labels = load_digits(return_X_y=True)
    pipeline = make_pipeline(SCSACoder(digits[-30:], transform_alpha=2), RidgeClassifier())
    search = GridSearchCV(pipeline, {"scsacoder__transform_alpha": [2, 1e3]}, cv=2)
    assert search.fit(digits[:100], labels[:100]).best_params_["scsacoder__transform_alpha"] == 2
    assert search.best_score_ > 0.6


@pytest.mark.parametrize(
    ("coder", "message"),
    [
        (SCSACoder(ATOMS.T), "atoms are rows"),
        (SCSACoder(ATOMS * np.nan), "dictionary contains NaN"),
        (SCSACoder(ATOMS, transform_algorithm="omp"), "'transform_algorithm' parameter"),
        (SCSACoder(ATOMS, groups=np.arange(80), transform_n_nonzero_coefs=3), "break up groups"),
    ],
)
def test_bad_input_is_named(coder, message):
    for method in coder.fit, coder.transform:
        with pytest.raises(ValueError, match=message):
            method(X)


@pytest.mark.parametrize(("unit", "autocast"), [(2.0**75, False), (1.0, True)])
def test_a_count_of_non_zeros_ignores_units_and_autocast(unit, autocast):
    coder = SCSACoder(ATOMS, transform_n_nonzero_coefs=14)
    rows = np.concatenate([CLEAN[:4], X[:4]]).astype(np.float32)
    with torch.autocast("cpu", enabled=autocast):
        codes = coder.transform(rows * unit) / unit
    np.testing.assert_array_equal(codes != 0, coder.transform(rows) != 0)
