import numpy as np
import pytest

from dgs.core.errors import DgsWarning, InputError
from dgs.model.build import default_k
from dgs.model.model import Model
from dgs.model.posterior import Posterior
from dgs.model.priors import smooth_variances
from tests.selection.reference import per_node, prepared, random_basis


def test_the_smooth_prior_falls_with_frequency_and_sums_to_the_nodes():
    expected = 1 / np.array([0.1, 1.1, 4.1])
    for eigenvalues in ([0, 1, 4], [9, 8, 5]):
        np.testing.assert_allclose(smooth_variances(np.array(eigenvalues), 3, 2, 50), 50 * expected / expected.sum())


@pytest.mark.parametrize("eigenvalues", [None, np.array([0, 0, 1.0])])
def test_without_a_knee_the_smooth_prior_is_flat(eigenvalues):
    np.testing.assert_allclose(smooth_variances(eigenvalues, 3, 2, 30), 10)


def test_default_k():
    assert [default_k(*size) for size in [(10, 1000), (10, 30), (128, 10**7), (1000, 10**4)]] == [40, 30, 16, 512]


def test_updates_match_the_inverse_of_the_information():
    random = np.random.default_rng(0)
    root, u, noise = random.normal(size=(4, 4)), random.normal(size=(3, 4)), np.array([0.1, 0.2, 0.3])
    expected = np.linalg.inv(np.linalg.inv(root @ root.T) + u[:2].T @ (u[:2] / noise[:2, None]))
    prior = Posterior(root)
    stepwise, undone = prior.plus(u[0], 0.1).plus(u[1], 0.2), prior.given(u, noise).plus(u[2], -0.3)
    for posterior in (prior.given(u[:2], noise[:2]), stepwise, undone):
        np.testing.assert_allclose(posterior.root @ posterior.root.T, expected, atol=1e-10)


def test_a_model_survives_json_and_unlisted_nodes_get_the_common_noise():
    blocks, model = prepared(random_basis(9, 2), noise=per_node([0.5, 0.6]), noise_variance=0.2)
    scatter = np.concatenate(
        [Model.from_json(model.to_json(), model.prior).scatter(b) for b in blocks.map(lambda b: b)]
    )
    np.testing.assert_allclose(scatter, [0.8, 0.9] + [0.5] * 7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": np.eye(3)}, "3 by 3, but the basis has 2"),
        ({"prior": np.array([[1, 2], [2, 1]])}, "negative eigenvalue -1"),
        ({"prior": np.array([[1, 0], [1, 1]])}, "not symmetric"),
        ({"prior": np.eye(2), "prior_variance": 1}, "only one"),
        ({"noise_variance": 0}, "--noise-variance must be a positive"),
        ({"prior_variance": np.nan}, "--prior-variance must be a positive"),
        ({"noise": per_node([1, -2])}, "-2 for node 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        prepared(random_basis(9, 2), **settings)


def test_warnings_name_a_way_out():
    with pytest.warns(DgsWarning, match="sits on a few nodes: 4 of 1,000.*--operator"):
        prepared(np.eye(1000)[:, :4])
    with pytest.warns(DgsWarning, match="far below the noise.*--prior-variance 2500"):
        prepared(random_basis(10000, 4), prior_variance=1)
