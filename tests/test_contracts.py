"""What every density, start, flow and event must do, whatever its kind."""

import importlib
import math
import pkgutil
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import integrate, special
from systems import Pendulum, doubles, random_mixture

import lightning_fp as lfp
from lightning_fp.events.convex import ConvexEvent
from lightning_fp.events.event import Event
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.densities import Density
from lightning_fp.problems.logarithms import in_own_coordinates
from lightning_fp.problems.pushed import PushedDensity
from lightning_fp.problems.starts import as_start
from lightning_fp.simulation.flow_coordinates import in_flow_coordinates, on_integrator
from lightning_fp.simulation.standard_form import in_standard_form
from lightning_fp.solution.bounded_start import _WithShocks

STATE, COVARIANCE = [7e6, 0, 0, 0, 5300, 5300], np.diag([1e4, 1e4, 1e4, 0.01, 0.01, 0.01])
MIXTURE = random_mixture(np.random.default_rng(0), 2, thinnest=0.6)


class Shear(lfp.Chart):
    def forward(self, x, t):
        return torch.stack([x[..., 0].asinh(), x[..., 1] + 0.1 * x[..., 0] ** 2], -1)

    def inverse(self, z, t):
        return torch.stack([z[..., 0].sinh(), z[..., 1] - 0.1 * z[..., 0].sinh() ** 2], -1)


@cache
def satellite(kind="OrbitProblem"):
    forces = [lfp.orbits.TwoBody(), lfp.orbits.J2(), lfp.orbits.Thrust(1e-3)]
    return getattr(lfp.orbits, kind)(STATE, COVARIANCE, 900, forces)


@cache
def pendulum():
    return lfp.Problem(Pendulum(0.0), lfp.Gaussian([1, 0], [0.01, 0.04]), 1.0)


@cache
def integrated():
    return lfp.FlowEncoder(tolerance=0).choose(in_standard_form(pendulum())).coordinates


DENSITIES = {
    "Gaussian": lambda: lfp.Gaussian([1, -2], [[1, 0.5], [0.5, 2]]),
    "GaussianMixture": lambda: MIXTURE,
    "LogMixture": lambda: in_own_coordinates(lfp.Gaussian([0, 1], [0.04, 1]), [0]),
    "MappedDensity": lambda: lfp.MappedDensity(MIXTURE, Shear()),
    "PushedDensity": lambda: PushedDensity(lfp.Gaussian([0, 1], [0.2, 1]), Shear(), 0.0),
    "MixtureSnapshot": lambda: MixtureSnapshot(MIXTURE),
    "PushedSnapshot": lambda: lfp.PolynomialChaos(pendulum(), 3)._density(1.0),
    "BoundedStart": lambda: lfp.BoundedStart(MIXTURE, 0.01),
    "_Pushed": lambda: lfp.BoundedStart(MIXTURE, 0.01).map(lambda x: x + x**3 / 50).density,
    "_WithShocks": lambda: _WithShocks(lfp.Gaussian([1], [2]), 1),
    "Uniform": lambda: lfp.Uniform([0, -1], [2, 3]),
    "TorchStart": lambda: as_start(torch.distributions.Gamma(doubles([9, 5]), doubles([2, 1]))),
    "ExpandedStart": lambda: satellite("RealOrbitProblem").initial,
}
STARTS = DENSITIES | {
    "Point": lambda: lfp.Point([1, 2]),
    "Samples": lambda: lfp.Samples(MIXTURE.sample(5000, seed=0)),
}
FLOWS = {
    "Flow": pendulum,
    "_Rest": lambda: in_flow_coordinates(pendulum(), integrated()),
    "_IntegratedFlow": lambda: on_integrator(pendulum(), integrated()),
    "SatelliteFlow": satellite,
    "ExpandedFlow": lambda: satellite("RealOrbitProblem"),
}
EVENTS = {
    "Box": lfp.Box([-0.5, 0], [1, 1.5]),
    "Ball": lfp.Ball([0.2, -0.1], 0.9),
    "Ellipsoid": lfp.Ellipsoid([0.5, 0], [[1, 0.6], [0.6, 0.8]]),
    "Polytope": lfp.Polytope([[1, 1], [-1, 0], [0, -1]], [1, 1, 0.5]),
    "Complement": ~lfp.Ball([0, 0], 1),
    "Predicate": lfp.Predicate(lambda x: x.prod(1) > 0.3, margin=lambda x: 0.3 - x.prod(1)),
}


@pytest.mark.parametrize(
    ("base", "covered"),
    # A plain network is not normalised and has no samples. The tests of the recipes cover it,
    # and those of `certify` cover a density that is cut off.
    # A flow that has only the drift which noise induces is tested with that noise.
    [
        (Density, [*STARTS, "NetworkDensity", "NormalisedSnapshot"]),
        (lfp.Flow, [*FLOWS, "_Diffusion"]),
        (Event, EVENTS),
    ],
)
def test_no_kind_is_left_out(base, covered):
    for module in pkgutil.walk_packages(lfp.__path__, "lightning_fp."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    kinds = [base]
    for kind in kinds:
        kinds += kind.__subclasses__()
    own = (kind for kind in kinds if kind.__module__.startswith("lightning_fp"))
    assert {k.__name__ for k in own if not getattr(k, "__abstractmethods__", 0)} == set(covered)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_has_unit_mass_where_its_samples_are(name):
    density = DENSITIES[name]()
    x, n = density.sample(20_000, seed=1), density.dimension
    assert x.shape == (20_000, n) and x.dtype == np.float64
    assert np.array_equal(density.sample(50, seed=2), density.sample(50, seed=2))
    assert not np.array_equal(density.sample(50, seed=2), density.sample(50, seed=3))
    assert density.pdf(x[:6].reshape(2, 3, n)).shape == (2, 3)
    assert density.log_pdf(x[:1]) == pytest.approx(np.log(density.pdf(x[:9]))[:1], rel=1e-5)
    with pytest.raises(lfp.InputError):
        density.pdf(np.zeros((3, n + 2)))
    # Importance sampling knows the values alone, so it checks them against the samples.
    wide = lfp.Gaussian(x.mean(0), 2 * np.atleast_2d(np.cov(x.T)))
    y = wide.sample(40_000, seed=4)
    weights = np.exp(density.log_pdf(y) - wide.log_pdf(y))
    assert weights.mean() == pytest.approx(1, abs=0.05)
    white = (y - x.mean(0)) / x.std(0)
    assert np.abs(np.average(white, 0, weights)).max() < 0.04
    assert np.abs(np.average(white**2, 0, weights) - 1).max() < 0.08


@pytest.mark.parametrize("name", STARTS)
def test_a_starts_draws_normals_and_mixture_agree(name):
    start = STARTS[name]()
    x, n = start.draw(20_000, stream(0)), start.dimension
    assert x.shape == (20_000, n) and x.dtype == torch.float64
    assert torch.equal(x, start.draw(20_000, stream(0)))
    steered, spread = start.from_normals(normal(x.shape, stream(1)), stream(2)), x.std(0)
    assert ((steered.mean(0) - x.mean(0)).abs() <= 0.05 * spread).all()
    assert ((steered.std(0) - spread).abs() <= 0.05 * spread).all()
    close = start.as_mixture()
    assert ((doubles(close.mean) - x.mean(0)).abs() <= 0.3 * spread).all()
    assert ((doubles(close.covariance).diagonal().sqrt() - spread).abs() <= 0.3 * spread).all()
    if start.is_smooth:
        assert start.log_prob(x).isfinite().all()
    assert lfp.Problem(lfp.PolynomialSDE([0], noise=1), start, 1.0).dimension == n


@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_follows_the_drift_both_ways_and_keeps_account_of_volume(name):
    problem = FLOWS[name]()
    sde, flow = problem.sde, problem.sde.make_flow()
    assert type(flow).__name__ == name
    first, spread = problem.initial.draw(4, stream(0)), problem.initial.draw(500, stream(1)).std(0)
    n, times = problem.dimension, np.linspace(0, problem.horizon, 17).tolist()

    def carried(x, times):
        growth = 0
        for span in pairwise(times):
            alone, (x, more) = flow.carry(x, *span), flow.carry_with_volume(x, *span)
            assert ((alone - x).abs() < 1e-4 * spread).all()
            growth = growth + more
        return x, growth

    def rate(t, x):
        return sde.drift(doubles(x).view(-1, n) * spread, doubles([t] * 4)).div(spread).flatten()

    last, growth = carried(first, times)
    true = integrate.solve_ivp(rate, times[::16], (first / spread).flatten(), rtol=1e-8, atol=1e-7)
    assert np.abs(true.y[:, -1] - (last / spread).flatten().numpy()).max() < 1e-3
    back, shrinking = carried(last, times[::-1])
    assert ((back - first).abs() < 1e-3 * spread).all()
    assert shrinking == pytest.approx(-growth, abs=1e-5)
    nudges = 0.01 * spread.diag()
    ahead, behind = carried(torch.cat([first[0] + nudges, first[0] - nudges]), times)[0].split(n)
    jacobian = (ahead - behind) / (0.02 * spread)
    assert float(growth[0]) == pytest.approx(float(jacobian.logdet()), abs=1e-4)


@pytest.mark.parametrize("name", EVENTS)
def test_an_events_points_margin_cells_and_probability_agree(name, orbit):
    event = EVENTS[name]
    x = 1.5 * normal((50, 400, 2), stream(0))
    inside = event.contains(x)
    assert inside.shape == (50, 400) and inside.dtype == torch.bool
    assert 0.02 < inside.double().mean() < 0.98
    assert torch.equal((~event).contains(x), ~inside)
    assert torch.equal(event.margin(x, doubles([1, 3])) < 0, inside)
    if isinstance(event, ConvexEvent):
        assert event.bounding_box.contains(x[inside]).all()
        inverse_density = 2 * math.pi * 1.5**2 * (x.square().sum(-1) / (2 * 1.5**2)).exp()
        assert event.volume > 0.95 * (inside * inverse_density).mean()
        lower = x[:, 0] / 2
        whole, touched = event.classify(lower, lower + 0.3)
        hits = event.contains(lower[:, None] + 0.3 * doubles(special.ndtr(x.numpy())))
        assert whole.any() and hits[whole].all() and not hits[~touched].any()
    placed = event.on_coordinates([1, 3])
    found = orbit.probability(placed, 15_000, cells=200, samples=20_000)
    share = event.contains(doubles(orbit.sample(40_000, 15_000, seed=0))[:, [1, 3]]).double().mean()
    assert found.lower <= found.estimate <= found.upper
    assert found.estimate == pytest.approx(float(share), abs=0.015)
