"""k-means against SciPy's, and EM against the mixture that made the samples."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.cluster.vq import kmeans2

from lightning_fp.checks.monte_carlo import fit_mixture
from lightning_fp.numerics.expectation_maximisation import MixtureParameters
from lightning_fp.numerics.k_means import k_means
from lightning_fp.numerics.randomness import normal


def test_k_means_takes_lloyds_steps_and_a_weight_counts_as_copies(generator):
    x = normal((200, 3), generator)
    copies = torch.randint(1, 4, (200,), generator=generator)
    repeated = x.repeat_interleave(copies, 0).numpy()
    centres, owners = kmeans2(repeated, x[:5].numpy(), iter=4, minit="matrix")
    found = k_means(x, x[:5], 4, copies.double())
    assert found.centres.numpy() == pytest.approx(centres)
    assert found.owners.repeat_interleave(copies).tolist() == owners.tolist()


def test_a_centre_without_points_stays_and_inertia_holds_the_others_back():
    x = torch.tensor([[2.0], [4.0]])
    centres = torch.tensor([[0.0], [50.0]])
    assert k_means(x, centres, 1).centres.tolist() == [[3.0], [50.0]]
    assert k_means(x, centres, 1, inertia=1.0).centres.tolist() == [[2.0], [50.0]]


@pytest.mark.parametrize("size", [10, 30_000])
def test_the_parts_of_a_mixture_are_scipys_however_they_are_grouped(size, generator):
    x = normal((size, 2), generator)
    roots = torch.eye(2) + 0.2 * normal((3, 2, 2), generator).tril()
    weights = x.new_tensor([0.2, 0.3, 0.5])
    found = MixtureParameters(weights, x[:3], roots).log_parts(x).exp()
    for part, weight, mean, root in zip(found, weights.tolist(), x[:3], roots, strict=True):
        true = weight * stats.multivariate_normal(mean, root @ root.T).pdf(x)
        np.testing.assert_allclose(part, true, rtol=1e-9)


def test_a_fit_finds_the_number_of_components_and_their_moments_in_any_units():
    units = np.array([1e-4, 1e5])
    z = np.random.default_rng(0).normal(size=(4000, 2))
    z[:1000] = [5, 0] + z[:1000] * [0.5, 2]
    found = fit_mixture(z * units, (1, 2, 3))
    order = found.weights.argsort()
    assert found.weights[order] == pytest.approx([0.25, 0.75], abs=0.01)
    assert found.means[order] / units == pytest.approx(np.array([[5, 0], [0, 0]]), abs=0.2)
    deviations = np.linalg.norm(found.factors[order], axis=2) / units
    assert deviations == pytest.approx(np.array([[0.5, 2], [1, 1]]), rel=0.07)
