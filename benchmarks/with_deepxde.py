"""A Fokker–Planck problem in DeepXDE, with the help that a careful user would give it.

It learns log p in whitened coordinates, with the initial condition built in, on fresh points from
the particle cloud. The initial density must be a Gaussian, and the noise faint enough to ignore.
"""

import math
import os
import time
from dataclasses import dataclass

import torch

import lightning_fp as lfp
from lightning_fp.simulation.cloud import Cloud

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

_POOL = 100_000


@dataclass(frozen=True)
class Setup:
    width: int = 48
    activation: str = "tanh"
    rate: float = 5e-3
    points: int = 512
    loss: str = "MAE"
    # The share of the time that L-BFGS gets after Adam.
    polish: float = 0.0


class Deadline(dde.callbacks.Callback):
    """Lowers Adam's learning rate as the time runs out, and then stops."""

    def __init__(self, seconds, rate=None):
        super().__init__()
        self.seconds, self.rate, self.end = seconds, rate, time.perf_counter() + seconds

    def on_epoch_end(self):
        left = (self.end - time.perf_counter()) / self.seconds
        self.model.stop_training = left <= 0
        if self.rate:
            self.model.opt.param_groups[0]["lr"] = self.rate * min(1, max(1.5 * left, 0))


class CloudPoints(dde.data.PDE):
    """Draws from a pool of points (z, τ) at which the equation's coefficients are stored."""

    def __init__(self, pilot, frame, size):
        generator = torch.Generator().manual_seed(0)
        times = pilot.problem.horizon * torch.rand(200, generator=generator).double()
        x = Cloud.forward(pilot, 8192, generator).draw(times, _POOL // 200, generator)
        slices = pilot.training_slices(frame, times, x, anywhere=False).singly()
        self.pool = torch.cat([slices.points[:, 0], slices.time[:, None]], 1).float()
        self.reduction = torch.cat([slices.velocity[:, 0], slices.decay], 1).float()
        box = dde.geometry.Hypercube(self.pool.amin(0).numpy(), self.pool.amax(0).numpy())
        super().__init__(box, self.residual, [], num_domain=size)

    def train_points(self):
        self.chosen = torch.randint(_POOL, (self.num_domain,))
        return self.pool[self.chosen].numpy()

    @property
    def residual(self):
        def relative(x, log_p):
            slopes, terms = dde.grad.jacobian(log_p, x, i=0), self.reduction[self.chosen]
            return slopes[:, -1:] + (slopes[:, :-1] * terms[:, :-1]).sum(1, True) + terms[:, -1:]

        return relative

    def test(self):
        return self.train_x, None, None


def _from_the_start(x, output):
    z, tau = x[:, :-1], x[:, -1:]
    return tau * output - (z.square().sum(1, True) + z.shape[1] * math.log(2 * math.pi)) / 2


class DeepXDEDensity(lfp.MLPDensity):
    """With `moving`, it also gets this package's moving frame."""

    def __init__(self, pilot, setup, seconds, moving):
        super().__init__()
        self.locate(pilot)
        torch.manual_seed(0)
        self.frame = (lfp.MovingEncoder if moving else lfp.WhiteningEncoder)().frame(pilot)
        data = CloudPoints(pilot, self.frame, setup.points)
        sizes = [pilot.problem.dimension + 1, *[setup.width] * 3, 1]
        self.network = dde.nn.FNN(sizes, setup.activation, "Glorot normal")
        centre, spread = data.pool.mean(0), data.pool.std(0)
        self.network.apply_feature_transform(lambda x: (x - centre) / (2 * spread))
        self.network.apply_output_transform(_from_the_start)
        model = dde.Model(data, self.network)
        model.compile("adam", lr=setup.rate, loss=setup.loss, verbose=0)
        during = [Deadline(seconds * (1 - setup.polish), setup.rate)]
        during.append(dde.callbacks.PDEPointResampler(period=1))
        model.train(iterations=10**7, display_every=10**8, callbacks=during, verbose=0)
        if setup.polish:
            data.num_domain = 8 * setup.points
            data.resample_train_points()
            dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
            dde.optimizers.LBFGS_options["iter_per_step"] = 20
            model.compile("L-BFGS", verbose=0)
            model.train(callbacks=[Deadline(seconds * setup.polish)], verbose=0)

    @torch.no_grad()
    def log_density(self, time, x):
        tau = self.frame.clock.tau(time)[:, None, None].expand(*x.shape[:2], 1)
        inputs = torch.cat([self.frame.encode(time, x), tau], -1).flatten(0, 1).float()
        return self.network(inputs).view(x.shape[:2]) - self.frame.log_volume(time)[:, None]
