"""What a density at one time promises."""

from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from lightning_fp.contracts.comparisons import (
    BATCH,
    SINGLE,
    require_close,
    require_independent_points,
    require_tensor,
)
from lightning_fp.contracts.contract import Contract, promise, require
from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.problems.densities import Density, gaussian_of

SAMPLES = 20_000  # They show a mass that is off by about 3 %.
# Each keeps the chance that one comparison fails a sound density near one in a million.
_STANDARD_ERRORS, _RISK = 5.0, 1e-6
_CLOSE = 0.3  # In standard deviations: a mixture that is further off is a poor start for training.


def require_samples_of_the_values(density: Density, x: Tensor) -> None:
    """The density p has mass 1 and the samples x, if E_p[f q/(p + q)] = E_q[f p/(p + q)] for all f.

    q is the samples' Gaussian. Both sides are bounded, so this holds its risk under any tails.
    """
    root = whitening_factor(x)
    gaussian = gaussian_of(x.mean(0), root)

    def terms(points: Tensor, sign: int) -> Tensor:
        share = (sign * (density.log_prob(points) - gaussian.log_prob(points))).sigmoid()
        white = torch.linalg.solve(root, (points - x.mean(0)).T).T.tanh()
        products = (white[:, :, None] * white[:, None]).flatten(1)
        return share[:, None] * torch.cat([torch.ones_like(white[:, :1]), white, products], 1)

    own = terms(x, -1)
    other = terms(gaussian.draw(len(x), stream(0, "bridge")), 1)
    require(own.isfinite().all() and other.isfinite().all(), "`log_prob` is NaN at some points")
    doubt = _STANDARD_ERRORS * ((own.var(0) + other.var(0)) / len(x)).sqrt() + SINGLE
    agrees = (own.mean(0) - other.mean(0)).abs() <= doubt
    mass = float(other[:, 0].mean() / own[:, 0].mean())
    require(agrees[0], f"its mass about the samples is {mass:.3g}")
    require(agrees.all(), "the samples have another mean, spread or correlation than the values")


class DensityContract(Contract):
    base = Density
    uses_problem = False

    @cached_property
    def x(self) -> Tensor:
        return self.part.draw(SAMPLES, stream(0))

    @cached_property
    def has_values(self) -> bool:
        """A start that is not smooth, such as a point, may refuse to give any."""
        try:
            self.part.log_prob(self.x[:1])
        except InputError:
            if self.part.is_smooth:
                raise
            return False
        return True

    @promise("`draw` must give float64 samples (size, n) that depend on the generator alone")
    def samples(self) -> None:
        require_tensor(self.x, (SAMPLES, self.part.dimension), torch.float64)
        again = self.part.draw(SAMPLES, stream(0))
        require(self.x.equal(again), "the same generator gave other samples")
        other = self.part.draw(SAMPLES, stream(1))
        require(not (self.has_values and self.x.equal(other)), "another one gave the same samples")

    @promise("`log_prob` must give one float64 value for each point, whatever the others are")
    def values(self) -> None:
        if self.has_values:
            x = self.x[: BATCH[0] * BATCH[1]].unflatten(0, BATCH)
            require_tensor(self.part.log_prob(x), BATCH, torch.float64)
            require_independent_points(lambda x, _: self.part.log_prob(x), x, x[..., 0], SINGLE)

    @promise("`log_prob` must be the density of the samples, with a mass of 1")
    def mass(self) -> None:
        if self.has_values:
            require_samples_of_the_values(self.part, self.x)

    @promise("`from_normals` must give samples like those of `draw`")
    def steering(self) -> None:
        steered = self.part.from_normals(normal(self.x.shape, stream(1)), stream(2))
        require_tensor(steered, self.x.shape, torch.float64)
        # The sum of the coordinates shows their correlation.
        unit = self.x.std(0).where(self.x.std(0) > 0, 1.0)
        both = (torch.cat([x, (x / unit).sum(1, keepdim=True)], 1) for x in (steered, self.x))
        chances = stats.ks_2samp(*(x.numpy() for x in both), method="asymp").pvalue
        require(chances.min() > _RISK, "a Kolmogorov–Smirnov test tells them apart")

    @promise("`as_mixture` must have about the mean and the standard deviations of the samples")
    def mixture(self) -> None:
        close, spread = self.part.as_mixture(), self.x.std(0)
        deviations = torch.from_numpy(close.covariance).diagonal().sqrt()
        require_close(torch.from_numpy(close.mean), self.x.mean(0), _CLOSE * spread, "they give")
        require_close(deviations, spread, _CLOSE * spread, "they give")
