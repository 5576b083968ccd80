import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from systems import Formulas, awkward_problem, doubles, fokker_planck, pilot_of

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.checks.pointwise_reference import PointwiseReference
from lightning_fp.problems.coefficients import at, divergence
from lightning_fp.simulation.clock import Clock

MU = 3.986004418e14
STATES = doubles(
    [[7.0e6, 1.0e6, 5.0e5, -900, 6500, 3500], [-2.0e7, -3.0e7, 8.0e6, 2100, -1900, -700]]
)
TIMES = doubles([0.0, 5000.0])
CHARTS = [
    orbits.Cartesian(),
    orbits.RotatingSpherical(),
    orbits.RotatingSpherical(planar=True),
    orbits.Equinoctial(),
    orbits.ModifiedEquinoctial(),
    orbits.GeneralisedEquinoctial(),
    orbits.GeneralisedEquinoctial(retrograde=True),
]
each_chart = pytest.mark.parametrize("chart", CHARTS, ids=lambda chart: type(chart).__name__)


def states_for(chart):
    return STATES[:, [0, 1, 3, 4]] if getattr(chart, "planar", False) else STATES.clone()


@each_chart
def test_a_chart_inverts_and_knows_its_jacobian(chart):
    z = chart.forward(states_for(chart), TIMES)
    torch.testing.assert_close(chart.inverse(z, TIMES), states_for(chart), rtol=1e-11, atol=0)
    torch.testing.assert_close(
        chart.log_jacobian(z, TIMES), lfp.Chart.log_jacobian(chart, z, TIMES)
    )


@each_chart
@pytest.mark.parametrize(
    "extra",
    [[], [orbits.J2(), orbits.Thrust(0.01), orbits.Drag(100.0)]],
    ids=["kepler", "perturbed"],
)
def test_closed_forms_agree_with_ito_and_autograd(chart, extra):
    forces, z = [orbits.TwoBody(), *extra], chart.forward(states_for(chart), TIMES).requires_grad_()
    mapped = lfp.MappedSDE(orbits.Orbit(forces), chart).drift(z, TIMES)
    drift, expansion = orbits.Orbit(forces, chart).drift_and_divergence(z.detach(), TIMES)
    assert ((drift - mapped).abs() <= 1e-9 * mapped.abs() + 1e-16 * (1 + z.abs())).all()
    torch.testing.assert_close(expansion, divergence(mapped, z), rtol=1e-7, atol=1e-15)


def test_j2_is_the_gradient_of_its_potential():
    position = STATES[:, :3].clone().requires_grad_()
    r = position.norm(dim=1)
    potential = MU * 1.08262668e-3 * 6378137**2 / (2 * r**3) * (3 * position[:, 2] ** 2 / r**2 - 1)
    expected = -torch.autograd.grad(potential.sum(), position)[0]
    torch.testing.assert_close(orbits.J2().acceleration(position, STATES[:, 3:], TIMES), expected)


def test_equinoctial_elements_follow_a_numerical_orbit():
    def rate(_, y):
        return [*y[3:], *(-MU * y[:3] / np.linalg.norm(y[:3]) ** 3)]

    end = solve_ivp(rate, (0, 2000), STATES[0].numpy(), "DOP853", rtol=1e-12, atol=1e-9).y[:, -1]
    before, after = orbits.Equinoctial().forward(doubles([STATES[0].numpy(), end]), TIMES).numpy()
    before[5] += 2000 * (MU / before[0] ** 3) ** 0.5
    np.testing.assert_allclose(after, before, rtol=1e-8)


def test_the_planar_cases_have_the_stated_dynamics():
    r, climb, spin = 4.3e7, 50.0, 7.0e-5
    length, period, angle, turn, mu = 2e6, 86164.695, 0.0387, 7.2920644e-5, 3.9859e14
    push = 0.01 / np.hypot(climb, r * spin)
    radial = r * spin**2 - mu / r**2 - 1.5 * 1.0826e-3 * mu * 6.378e6**2 / r**4 + push * climb
    angular = -2 * climb * spin / r + push * spin
    z = doubles([[r / length, 0.7, climb * period / length, (spin - turn) * period / angle]])
    sde = lfp.load_problem("j2_low_thrust").sde
    expected = [
        climb / length,
        (spin - turn) / angle,
        radial * period / length,
        angular * period / angle,
    ]
    np.testing.assert_allclose(sde.drift(z, at(z, 900.0))[0], expected, rtol=1e-10)
    noise = sde.diffusion(z, at(z, 0.0)).sum(1)
    np.testing.assert_allclose(
        noise, [0, 0, 1e-4 * period / length, 1e-11 * period / angle], rtol=1e-10
    )


class Logarithm(lfp.Chart):
    def forward(self, x, t):
        return x.log() - t[..., None]

    def inverse(self, z, t):
        return (z + t[..., None]).exp()


def test_ito_turns_geometric_brownian_motion_into_a_drifting_one():
    sde = lfp.MappedSDE(
        Formulas(lambda x, t: 0.1 * x, lambda x, t: 0.3 * x[..., None]), Logarithm()
    )
    z = doubles([[0.2], [-1.0]])
    np.testing.assert_allclose(sde.drift(z, at(z, 0.4)), 0.1 - 0.3**2 / 2 - 1)
    np.testing.assert_allclose(sde.diffusion(z, at(z, 0.4)), 0.3)


class Bend(lfp.Chart):
    def forward(self, x, t):
        return torch.stack([x[..., 0].sinh(), x[..., 1] + t * x[..., 0] ** 2], -1)

    def inverse(self, z, t):
        return torch.stack([z[..., 0].asinh(), z[..., 1] - t * z[..., 0].asinh() ** 2], -1)


def test_the_operator_is_the_same_in_any_chart(generator):
    problem, chart = awkward_problem(), Bend()
    x, t = problem.initial.draw(5, generator), torch.linspace(0.1, 0.9, 5).double()

    def density(x, t):
        return (-(x - t[:, None]).square().sum(1)).exp()

    def carried(z, t):
        return density(chart.inverse(z, t), t) / (1 + z[:, 0] ** 2).sqrt()

    there = fokker_planck(lfp.in_chart(problem, chart).sde, carried, chart.forward(x, t), t)
    torch.testing.assert_close(there * x[:, 0].cosh(), fokker_planck(problem.sde, density, x, t))


def test_a_deviation_chart_keeps_the_density(generator):
    problem = pilot_of("j2_diffusion").problem
    chart, time = lfp.Deviation(problem), doubles([9000.0])
    x = torch.from_numpy(lfp.GaussianApproximation(problem).sample(5, 9000, seed=0))[None]
    z = chart.forward(x, at(x, 9000.0))
    values = [
        PointwiseReference(one, Clock(problem.horizon), 32, 2).pdf(time, points, torch.Generator())[
            0
        ]
        for one, points in ((problem, x), (lfp.in_chart(problem, chart), z))
    ]
    assert z.abs().max() < 10 < x.abs().max()
    torch.testing.assert_close(*values, rtol=1e-4, atol=0)


def test_the_cartesian_density_is_that_of_the_cartesian_samples(orbit):
    x = orbit.cartesian.sample(100_000, 5000, seed=0)
    assert np.hypot(*x[:, :2].T).mean() == pytest.approx(4.2164e7, rel=1e-3)
    assert np.hypot(*x[:, 2:].T).mean() == pytest.approx(3074.7, rel=1e-2)
    narrow = lfp.Gaussian(x.mean(0), 0.5 * np.cov(x.T))
    assert np.mean(narrow.pdf(x) / orbit.cartesian.pdf(x, 5000)) == pytest.approx(1, abs=0.02)


def test_the_cartesian_density_is_whole_where_the_longitude_wraps():
    start = lfp.Gaussian([4.2e7, 0, 0, 0, 0, np.pi], [1e8, 1e-6, 1e-6, 1e-6, 1e-6, 1e-4])
    chart = orbits.Equinoctial()
    flow = lfp.GaussianApproximation(
        lfp.Problem(orbits.Orbit([orbits.TwoBody()], chart), start, 100)
    )
    z = torch.from_numpy(flow.sample(500, 0, seed=0))
    expected = flow.log_pdf(z, 0) - chart.log_jacobian(z, at(z, 0.0)).numpy()
    np.testing.assert_allclose(
        flow.cartesian.log_pdf(chart.inverse(z, at(z, 0.0)), 0), expected, atol=1e-6
    )
    assert flow.cartesian.pdf([7e6, 0, 0, 0, 2e4, 0], 0)[0] == 0


def test_only_orbits_have_a_cartesian_density(cubic):
    with pytest.raises(lfp.InputError, match="only for orbits"):
        cubic.cartesian  # noqa: B018
