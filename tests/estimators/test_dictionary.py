"""`SCSADictionaryLearning`."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.autoencoder.features import D, K, M, features
from torch_scsa.sklearn import SCSADictionaryLearning


@parametrize_with_checks([SCSADictionaryLearning(max_steps=10, transform_max_iter=8)])
def test_it_is_a_scikit_learn_estimator(estimator, check):
    check(estimator)


def cosine(model, atoms):
    return abs(atoms.numpy() @ model.components_.T).max(1).mean()


@pytest.mark.parametrize("positive", [True, False])
def test_the_defaults_find_the_atoms_and_fit_better_than_scikit_learn(positive):
    atoms, _, X = features(10, not positive)
    X, test = X[:6000].numpy(), X[-2000:].numpy()
    model = SCSADictionaryLearning(M, n_nonzero_coefs=K, positive_code=positive, random_state=0)
    codes = model.fit(X + 50).transform(test + 50)
    assert (codes.min() >= 0) == positive
    assert np.count_nonzero(codes) / len(test) == pytest.approx(K, rel=0.05)
    peer = MiniBatchDictionaryLearning(
        M, alpha=0.3, max_iter=3, transform_n_nonzero_coefs=K, random_state=0
    ).fit(X)
    assert cosine(model, atoms) > 0.97
    error = np.square(model.inverse_transform(codes) - 50 - test).mean()
    assert error < np.square(peer.transform(test) @ peer.components_ - test).mean() / 2


def test_partial_fit_learns_from_a_stream_and_survives_a_pickle():
    atoms, _, X = features(11)
    model = SCSADictionaryLearning(M, n_nonzero_coefs=K, positive_code=True, random_state=0)
    batches = np.split(X.repeat(3, 1).numpy(), 500)
    for batch in batches[:-2]:
        model.partial_fit(batch)
    copy = pickle.loads(pickle.dumps(model))
    for batch in batches[-2:]:
        model.partial_fit(batch), copy.partial_fit(batch)
    codes = model.transform(X[:2000].numpy())
    np.testing.assert_array_equal(codes, copy.transform(X[:2000].numpy()))
    assert model.n_steps_ == 500
    assert cosine(model, atoms) > 0.97
    assert np.count_nonzero(codes) / 2000 == pytest.approx(K, rel=0.05)


def test_a_seed_repeats_and_the_global_generator_is_left_alone():
    X, before = features()[2][:500].numpy(), torch.get_rng_state()
    with torch.no_grad():
        first, again, other = (
            SCSADictionaryLearning(M, max_steps=5, random_state=seed).fit(X).components_
            for seed in (1, 1, 2)
        )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_it_starts_from_given_atoms():
    atoms, _, X = features()
    model = SCSADictionaryLearning(dict_init=atoms.numpy(), n_nonzero_coefs=K, max_steps=1)
    assert (model.fit(X.numpy()).components_ * atoms.numpy()).sum(1).min() > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": M, "n_nonzero_coefs": D + 1}, f"n_nonzero_coefs is {D + 1}.*most {D}"),
        ({"n_components": M, "dict_init": np.eye(D)}, "dict_init has shape"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SCSADictionaryLearning(**settings).fit(features()[2][:50].numpy())


def test_batches_of_one_row_and_settings_changed_after_the_fit():
    X = 1000 * features()[2][:2000].numpy() + 5000
    model = SCSADictionaryLearning(M, n_nonzero_coefs=K, batch_size=1, max_steps=30, random_state=0)
    with torch.inference_mode():
        codes = model.fit(X).partial_fit(X[:1]).transform(X)
    assert np.count_nonzero(codes) / len(X) == pytest.approx(K, rel=0.02)
    error = np.square(model.inverse_transform(codes) - X).mean()
    assert error < 0.5 * X.var(0).mean()
    rough = model.set_params(transform_max_iter=1).transform(X)
    assert np.square(model.inverse_transform(rough) - X).mean() > error
    with pytest.raises(ValueError, match="cannot change in partial_fit"):
        model.set_params(n_nonzero_coefs=2).partial_fit(X)
