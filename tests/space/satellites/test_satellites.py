"""Orbits over many revolutions, against Newton's law in Cartesian coordinates."""

import ccsds_ndm
import newton
import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from message_texts import COVARIANCE, EXAMPLE
from systems import TINY, as_flags, doubles, shaken

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.cli import main
from lightning_fp.pipeline.settings import Settings
from lightning_fp.problems.coefficients import at, divergence
from lightning_fp.problems.pushed import PushedDensity
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.paths import independent_shocks, simulate
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.space.forces.drag import air_density, altitude
from lightning_fp.space.satellites.default_settings import orbit_defaults
from lightning_fp.space.satellites.first_order import linear_covariances
from lightning_fp.space.satellites.linearised_orbit import linearised_orbit
from lightning_fp.space.satellites.oem_output import oem_text

FRAGMENT = lfp.read_message(EXAMPLE, 2)
GRAVITY = [orbits.TwoBody(), orbits.J2()]
ALL = [*GRAVITY, orbits.Drag(0.05), orbits.Thrust(1e-5)]
STARTS = {
    "sun-synchronous": ([6.8e6, 0, 0, 0, -1000, 7600], ALL, 30_000),
    "retrograde and equatorial": ([0, 7e6, 0, 7600, 0, 0], GRAVITY, 30_000),
    "transfer": ([0, 5e6, 4.4e6, -10_100, 0, 0], GRAVITY, 45_000),
}


def controls(x):
    wind = x[:, 3:] - np.cross([0, 0, 7.292115e-5], x[:, :3])
    density = air_density(altitude(doubles(x[:, :3]))).numpy()[:, None]
    drag = -0.05 / 2 * density * np.linalg.norm(wind, axis=1, keepdims=True) * wind
    return drag + 1e-5 * x[:, 3:] / np.linalg.norm(x[:, 3:], axis=1, keepdims=True)


@pytest.mark.parametrize("name", STARTS)
def test_paths_follow_newtons_law(name, generator):
    state, forces, horizon = STARTS[name]
    problem = orbits.OrbitProblem(state, 1e6 * COVARIANCE, horizon, forces)
    chart, z = problem.sde.chart, problem.initial.draw(4, generator)
    first = chart.inverse(z, at(z, 0.0)).numpy()
    true = newton.flown(first, [horizon], *[controls] * (forces is ALL))[0]
    last = problem.sde.make_flow().carry(z, 0.0, horizon)
    gaps = chart.inverse(last, at(z, horizon)).numpy() - true
    assert np.abs(gaps[:, :3]).max() < 0.01


def test_the_atmosphere_has_its_tabulated_values_and_keeps_thinning():
    densities = air_density(1e3 * torch.arange(100.0, 3000).double())
    assert float(densities[300]) == pytest.approx(3.725e-12) and (densities.diff() < 0).all()
    assert altitude(doubles([0, 0, 6356752.3 + 4e5])) == pytest.approx(4e5, abs=1)


@pytest.fixture(scope="module")
def noisy():
    return orbits.OrbitProblem(FRAGMENT.state, FRAGMENT.covariance, 3000, ALL, [3e-4, 1e-4, 2e-4])


def test_the_offsets_drift_and_swell_as_autograd_says(noisy, generator):
    sde, z = noisy.sde, 5 * noisy.initial.draw(6, generator)
    t, probe = torch.linspace(0, 3000, 6).double(), z.clone().requires_grad_()
    torch.testing.assert_close(sde.chart.forward(sde.chart.inverse(z, t), t), z, rtol=1e-6, atol=0)
    torch.testing.assert_close(
        sde.chart.log_jacobian(z, t), lfp.Chart.log_jacobian(sde.chart, z, t)
    )
    drift, expansion = sde.drift_and_divergence(z, t)
    general = orbits.OrbitChart.drift(sde.chart, z, t, ALL)
    assert ((drift - general).abs() * 3000 < 1e-6 * z.std(0)).all()
    expected = divergence(sde.drift(probe, t), probe)
    torch.testing.assert_close(expansion, expected, rtol=1e-4, atol=1e-15)
    # Longer than a short step, so that the accurate integrator runs.
    times = torch.linspace(0, 900, 46).double()
    path = torch.stack([sde.make_flow().carry(z, 0.0, now) for now in times.tolist()])
    rates = sde.drift_and_divergence(path, times[:, None].expand(-1, 6))[1]
    found = sde.make_flow().carry_with_volume(z, 0.0, 900.0)[1]
    torch.testing.assert_close(found, torch.trapezoid(rates, times, dim=0), rtol=0.01, atol=1e-9)


def test_noise_spreads_as_kicks_along_r_t_and_n_do(noisy, generator):
    """The covariance that noise adds is ∫Φ G Gᵀ Φᵀ, here from nudged Cartesian paths."""
    times, added = np.arange(12) * 250 + 125.0, np.zeros((6, 6))
    for time, (x,) in zip(times, newton.flown(FRAGMENT.state[None], times, controls), strict=True):
        normal = np.cross(x[:3], x[3:])
        axes = np.stack([x[:3], np.cross(normal, x[:3]), normal])
        kicks = axes / np.linalg.norm(axes, axis=1)[:, None] * np.array(noisy.noise)[:, None]
        ends = newton.flown(x + np.pad(kicks, ((1, 0), (3, 0))), [3000 - time], controls)[0]
        added += 250 * (ends[1:] - ends[0]).T @ (ends[1:] - ends[0])
    z = torch.zeros(4000, 6).double()
    *_, z = simulate(
        noisy.sde, z, torch.linspace(0, 3000, 13).double(), independent_shocks(generator)
    )
    white = np.linalg.solve(
        np.linalg.cholesky(added), noisy.sde.chart.inverse(z, at(z, 3000)).numpy().T
    )
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.12)
    narrow = orbits.OrbitProblem(
        FRAGMENT.state, 1e-12 * FRAGMENT.covariance, 3000, ALL, noisy.noise
    )
    whiten = np.linalg.inv(np.linalg.cholesky(added))
    linear = linear_covariances(narrow, np.array([3000.0]))[0]
    np.testing.assert_allclose(whiten @ linear @ whiten.T, np.eye(6), atol=0.06)


def test_the_linear_baselines_are_exact_for_a_narrow_orbit(generator):
    problem = orbits.OrbitProblem(FRAGMENT.state, 1e-8 * FRAGMENT.covariance, 6000)
    first, times = problem.initial.draw(50, generator), doubles([0, 6000])
    last, expansion = problem.sde.make_flow().carry_with_volume(first, 0.0, 6000.0)
    true, linear = problem.initial.log_prob(first) - expansion, linearised_orbit(problem, times)
    for baseline, error in [(linear.in_elements, 0.01), (linear.in_cartesian, 0.3)]:
        assert (baseline(times[1:], last[None])[0] - true).abs().max() < error


def test_a_density_that_wraps_around_the_orbit_sums_its_turns():
    problem = orbits.OrbitProblem(FRAGMENT.state, FRAGMENT.covariance, 3000, [orbits.TwoBody()])
    chart, period = problem.sde.chart, 2 * np.pi / problem.gaussian.mean[0]
    ring = lfp.Gaussian([0] * 6, [1e-18, 1e-12, 1e-12, 1e-12, 1e-12, period**2])
    z = torch.zeros(7, 6).double()
    z[:, 5] = torch.linspace(-period / 2, period / 2, 7)
    found = PushedDensity(ring, chart, 0.0).log_prob(chart.inverse(z, at(z, 0.0)))
    even = ring.marginal(range(5)).log_pdf([0] * 5) - np.log(period)
    np.testing.assert_allclose(found + chart.log_jacobian(z, at(z, 0.0)), even[0], atol=1e-4)


def test_a_nearly_gaussian_object_gets_a_short_training():
    steps = [
        orbit_defaults(orbits.OrbitProblem(one.state, one.covariance, 3000))["density.steps"]
        for one in (lfp.read_message(EXAMPLE, 1), FRAGMENT)
    ]
    assert 5 * steps[0] < steps[1]


@pytest.mark.usefixtures("without_figures")
def test_propagate_gives_a_true_density_and_an_oem(tmp_path, capsys):
    out, times = tmp_path / "sat", [0, 3777.0, 7200]
    arguments = ["propagate", str(EXAMPLE), "--object=2", "--duration=2h", "--step=30min"]
    arguments.append("--oem-moments")
    budget = {"measures": TINY["measures"], "density": {"steps": 250}, "error": {"steps": 250}}
    budget |= {"tv_bound": {"paths": 4096}, "trainer": TINY["trainer"]}
    assert main([*arguments, f"--out={out}", "--forces=j2", *as_flags(budget)]) == 0
    assert "bounds do not cover other forces" in capsys.readouterr().out
    assert "J2(mu=" in (out / "report.html").read_text(encoding="utf-8")
    assert Settings(out / "config.yaml").as_yaml() == (out / "config.yaml").read_text()
    solution = lfp.load(out)
    tv, _ = newton.total_variations(solution, FRAGMENT.state, FRAGMENT.covariance, times)
    assert (tv < [solution.tv_bound(t) for t in times]).all() and solution.tv_bound(7200) < 0.01
    assert solution.error_bound_held

    (segment,) = ccsds_ndm.from_file(str(out / "ephemeris.oem")).segments
    assert segment.data.state_vector_epochs[-1] == "2026-03-01T14:00:00.000000"
    with pytest.warns(lfp.ModelWarning, match="moments of a density"):
        lfp.read_message(out / "ephemeris.oem")
    first = newton.first_states(FRAGMENT.state, FRAGMENT.covariance, 10_000, seed=1)[0]
    root = np.linalg.cholesky(1e6 * segment.data.covariance_matrix_numpy[-1])
    gaps = newton.flown(first, [7200])[0] - 1e3 * segment.data.state_vector_numpy[-1]
    white = np.linalg.solve(root, gaps.T)
    assert np.abs(white.mean(1)).max() < 0.05
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.15)


def own_oem(folder, step):
    labels = {"epoch": FRAGMENT.epoch, "name": "PEBBLE [TANK]", "step": step}
    problem = orbits.OrbitProblem(FRAGMENT.state, FRAGMENT.covariance, 86_400, ephemeris=labels)
    text = oem_text(problem, lfp.load(SAVED_RUNS / "conjunction"))
    (folder / "ephemeris.oem").write_text(text, "utf-8")
    (segment,) = ccsds_ndm.from_file(str(folder / "ephemeris.oem")).segments
    return segment


def test_an_oems_records_can_be_flown_on(tmp_path):
    segment, solution = own_oem(tmp_path, 120.0), lfp.load(SAVED_RUNS / "conjunction")
    assert (segment.metadata.object_name, segment.metadata.interpolation_degree) == (
        "PEBBLE (TANK)",
        7,
    )
    again = lfp.read_message(tmp_path / "ephemeris.oem")
    np.testing.assert_allclose(again.state, FRAGMENT.state, atol=1e-4)
    np.testing.assert_allclose(again.covariance, FRAGMENT.covariance, rtol=1e-6)
    states, covariances = segment.data.state_vector_numpy, segment.data.covariance_matrix_numpy
    run = solution.mixture(86_400)
    for record in (0, 333):
        state, left = 1e3 * states[record], 86_400 - 120.0 * record
        assert np.abs(newton.flown(state[None], [left])[0, 0] - 1e3 * states[-1]).max() < 0.5
        first = newton.first_states(state, 1e6 * covariances[record], 1500, seed=record)[0]
        last = doubles(newton.flown(first, [left])[0])
        z = solution.chart.forward(last, at(last, 86_400)).numpy()
        spread = run.covariance.diagonal() ** 0.5
        assert (np.abs(z.mean(0) - run.mean) < 0.1 * spread).all()
        np.testing.assert_allclose(z.std(0), spread, rtol=0.1)


def test_an_oem_declares_no_interpolation_that_its_step_cannot_carry(tmp_path):
    assert own_oem(tmp_path, 3600.0).metadata.interpolation is None
    assert "Do not interpolate" in (tmp_path / "ephemeris.oem").read_text()


def test_a_saved_run_of_format_2_is_still_true_after_a_day():
    solution, times = lfp.load(SAVED_RUNS / "conjunction"), [40_000, 86_400]
    tv, _ = newton.total_variations(solution, FRAGMENT.state, FRAGMENT.covariance, times, 400)
    assert tv.max() < solution.tv_bound(86_400) < 0.005
    assert solution.metadata.ephemeris["frame"] == "EME2000"
    assert solution.cartesian.pdf([[7e6, 0, 0, 0, 2e4, 0], [0] * 6], 100).tolist() == [0, 0]


def test_the_frame_follows_the_ripples_that_noise_makes(generator):
    """A narrow orbit stays Gaussian, so all the residual of the frame's Gaussian is misfit."""
    narrow = lfp.read_message(EXAMPLE, 1)
    pilot = PilotRun(orbits.OrbitProblem(narrow.state, narrow.covariance, 20_000, noise=2e-6))
    times, z = pilot.clock.grid(100), torch.randn(101, 20, 6, generator=generator)
    density = shaken(lfp.MixtureDensity(1), pilot, 0.0)
    torch.nn.init.zeros_(density.network.layers[-1].weight)

    def residual(frame):
        slices = pilot.training_slices(frame, times, frame.decode(times, z), anywhere=False)
        return density.residual(slices)[1].abs().mean()

    smooth = Frame.through(pilot.clock, *pilot.frame.at(pilot.clock.grid(12)))
    assert residual(pilot.frame) < residual(smooth) / 5


@pytest.mark.parametrize(("spread", "mapped"), [(1.0, True), (3000.0, False)])
def test_the_flow_map_serves_only_where_it_equals_the_integrator(spread, mapped):
    state = [7.0e6, 0, 0, 0, 5300.0, 5400.0]
    covariance = spread**2 * np.diag([100, 400, 100, 1e-4, 1e-4, 1e-4])
    problem = lfp.orbits.OrbitProblem(state, covariance / 4, 9000.0)
    flow, x = problem.sde.make_flow(), problem.initial.draw(64, torch.Generator().manual_seed(0))
    x[0] *= 30 if mapped else 1
    x = flow.plain().carry(x, 0.0, 700.0)
    (ours, volume), (true, true_volume) = (
        one.carry_with_volume(x, 700.0, 8123.0) for one in (flow, flow.plain())
    )
    assert ((ours - true) / true[1:].std(0)).abs().max() < 1e-4
    assert (volume - true_volume).abs().max() < 1e-6
    assert ours.equal(true) != mapped
