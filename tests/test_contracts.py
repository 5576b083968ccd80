"""Every part that the package ships keeps the contract of its base class."""

import importlib
import pkgutil
from functools import cache, partial

import numpy as np
import pytest
import torch
from systems import Pendulum, doubles, random_mixture

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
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
    forces = [orbits.TwoBody(), orbits.J2(), orbits.Thrust(1e-3)]
    return getattr(orbits, kind)(STATE, COVARIANCE, 900, forces)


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
EPOCH = "2024-01-01T00:00:00"
PLAIN = "MLP SeparateMLPs ResidualMLP MLPDensity RelativeError DirectError RobustLoss HellingerLoss"
PLAIN += " MovingEncoder WhiteningEncoder IdentityEncoder UniformProposal MixedProposal LogDensity"
ORBITAL = "TwoBody J2 Cartesian RotatingSpherical Equinoctial ModifiedEquinoctial"
ORBITAL += " GeneralisedEquinoctial"
DATED = "Geopotential Sun Moon SolidTides Relativity"
PARTS = {name: getattr(lfp, name) for name in PLAIN.split()}
PARTS |= {name: getattr(orbits, name) for name in ORBITAL.split()}
PARTS |= {name: partial(getattr(orbits, name), EPOCH) for name in DATED.split()}
PARTS |= {
    "MixtureDensity": partial(lfp.MixtureDensity, 3),
    "AnchoredMixture": partial(lfp.AnchoredMixture, 3),
    "FlowEncoder": partial(lfp.FlowEncoder, least_bend=0.1),
    "CloudProposal": partial(lfp.CloudProposal, 256),
    "Thrust": partial(orbits.Thrust, 1e-3),
    "Drag": partial(orbits.Drag, 0.02),
    "RadiationPressure": partial(orbits.RadiationPressure, EPOCH, coefficient=0.01),
    "AtmosphericDrag": partial(orbits.AtmosphericDrag, EPOCH, coefficient=0.02),
}


@pytest.mark.parametrize(
    ("base", "covered"),
    # A plain network is not normalised and has no samples. The tests of the recipes cover it,
    # and those of `certify` cover a density that is cut off.
    # A flow that has only the drift which noise induces is tested with that noise.
    [
        (lfp.Density, [*STARTS, "NetworkDensity", "NormalisedSnapshot", "LogSnapshot"]),
        (lfp.Flow, [*FLOWS, "_Diffusion"]),
        (lfp.Event, EVENTS),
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


@pytest.mark.parametrize("name", STARTS)
def test_a_density_keeps_its_contract_and_can_start_a_problem(name):
    density = STARTS[name]()
    lfp.check_contract(density)
    n, x = density.dimension, density.sample(50, seed=2)
    assert lfp.Problem(lfp.PolynomialSDE([0], noise=1), density, 1.0).dimension == n
    assert x.shape == (50, n) and x.dtype == np.float64
    assert np.array_equal(x, density.sample(50, seed=2))
    if name in DENSITIES:
        assert not np.array_equal(x, density.sample(50, seed=3))
        assert density.pdf(x[:6].reshape(2, 3, n)).shape == (2, 3)
        assert density.log_pdf(x[:1]) == pytest.approx(np.log(density.pdf(x[:9]))[:1], rel=1e-5)
        with pytest.raises(lfp.InputError):
            density.pdf(np.zeros((3, n + 2)))


@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_keeps_its_contract(name):
    problem = FLOWS[name]()
    flow = problem.sde.make_flow()
    assert type(flow).__name__ == name
    lfp.check_contract(flow, problem)


@pytest.mark.parametrize("name", EVENTS)
def test_an_event_keeps_its_contract_and_has_the_probability_of_its_points(name, orbit):
    lfp.check_contract(event := EVENTS[name])
    x = doubles(orbit.sample(40_000, 15_000, seed=0))[:, [1, 3]]
    assert torch.equal((~event).contains(x), ~event.contains(x))
    placed = event.on_coordinates([1, 3])
    found = orbit.probability(placed, 15_000, cells=200, samples=20_000, simulate=False)
    assert found.lower <= found.estimate <= found.upper
    assert found.estimate == pytest.approx(float(event.contains(x).double().mean()), abs=0.015)


@pytest.mark.parametrize("name", PARTS)
def test_every_other_public_part_keeps_its_contract(name):
    lfp.check_contract(PARTS[name]())


def test_no_public_part_is_left_out():
    bases = lfp.DensityModel, lfp.ErrorModel, lfp.Network, lfp.Encoder, lfp.DensityLoss
    bases += lfp.Proposal, orbits.Force, orbits.RealForce, orbits.OrbitChart
    public = {getattr(module, name) for module in (lfp, orbits) for name in module.__all__}
    kinds = {one for one in public if isinstance(one, type) and issubclass(one, bases)}
    assert {kind.__name__ for kind in kinds - set(bases)} == {*PARTS, "NominalOffsets"}


def test_parts_are_tested_on_the_problem_that_is_given():
    lfp.check_contract(satellite().sde.chart, satellite())
    lfp.check_contract(orbits.Drag(0.02), satellite("RealOrbitProblem"))
    linear = lfp.load_problem("ou_1d")
    lfp.check_contract(linear.sde, linear)
    kepler = lfp.Problem(orbits.Orbit([orbits.TwoBody()]), lfp.Gaussian(STATE, COVARIANCE), 300)
    lfp.check_contract(kepler.extension, kepler)
    with pytest.raises(lfp.InputError, match=r"has shape \(17, 19, 2\), not \(17, 19, 6\)"):
        lfp.check_contract(Shear(), kepler)


def test_a_trained_model_is_tested_and_nothing_is_changed(cubic):
    state, fresh = torch.get_rng_state(), lfp.MixtureDensity(2)
    weights = {name: one.clone() for name, one in cubic.density.state_dict().items()}
    lfp.check_contract(cubic.density, lfp.load_problem("cubic_1d"))
    assert all(one.equal(weights[name]) for name, one in cubic.density.state_dict().items())
    lfp.check_contract(fresh)
    assert not fresh.is_built and state.equal(torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([lfp.MLP], "takes an instance"), ([3], "has no contract"), ([Shear(), "ou_1d"], "a Problem")],
)
def test_what_cannot_be_tested_is_refused(arguments, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.check_contract(*arguments)
