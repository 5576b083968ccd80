import numpy as np
import torch

from lightning_fp.numerics import whitening


def test_each_cloud_is_whitened_by_its_own_cholesky_factor_however_thin(generator):
    clouds = torch.randn(2, 500, 3, generator=generator).double() @ torch.randn(2, 3, 3).double()
    covariances = np.stack([np.cov(cloud.T, bias=True) for cloud in clouds.numpy()])
    assert np.allclose(whitening.whitening_factor(clouds), np.linalg.cholesky(covariances))
    assert np.allclose(whitening.log_spread(clouds), np.linalg.slogdet(covariances)[1] / 2)
    clouds[..., 2] = clouds[..., 0] + 1e-10 * clouds[..., 2]
    for white in whitening.in_deviations(clouds, clouds), clouds @ whitening.whiteners(clouds).mT:
        assert np.allclose(
            [np.cov(one.T, bias=True) for one in white.numpy()], np.eye(3), atol=1e-3
        )
