"""Pulses, steps and fast forcing, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from systems import TINY, Formulas, doubles

import lightning_fp as lfp
from lightning_fp.checks.grid_reference import GridReference
from lightning_fp.checks.pointwise_reference import PointwiseReference
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.pilot_run import PilotRun

START = lfp.Gaussian(0, 0.01)


def driven(push, horizon=1.0, noise=0.0, rate=1.0, **more):
    """dx = (push(t) − rate · x) dt + noise dW."""
    g = (lambda x, t: torch.tensor([[noise]])) if noise else None
    sde = Formulas(lambda x, t: push(t)[..., None] - rate * x, g)
    return lfp.Problem(sde, START, horizon, **more)


def pulse(start, width):
    return lambda t: ((t > start) & (t < start + width)).to(t) / width


def after_pulse(start, width):
    return np.exp(start - 1) * np.expm1(width) / width


@pytest.mark.parametrize(
    ("push", "hints", "mean"),
    [
        (pulse(0.3, 3e-5), None, after_pulse(0.3, 3e-5)),
        (pulse(0.7, 1e-9), None, after_pulse(0.7, 1e-9)),
        (lambda t: (-(((t - 0.37) / 1e-7) ** 2)).exp() * 1e7, None, np.pi**0.5 * np.exp(-0.63)),
        (pulse(0, 1e-7), None, after_pulse(0, 1e-7)),
        (pulse(0.3, 1e-8), [0.3, 0.3 + 1e-8], after_pulse(0.3, 1e-8)),
        (lambda t: (t >= torch.tensor(0.3)).to(t), [0.3], 1 - np.exp(-0.7)),
        (lambda t: (-(((t - 0.37) / 1e-4) ** 2)).exp() * 1e4, None, np.pi**0.5 * np.exp(-0.63)),
        (lambda t: (8 * torch.pi * t).sin().sign(), None, -np.tanh(1 / 16) * (1 - np.exp(-1))),
    ],
    ids=[
        "short",
        "shorter than the scan",
        "smooth and as short",
        "at the start",
        "hinted",
        "step in float32",
        "smooth",
        "square wave",
    ],
)
def test_paths_feel_the_whole_push(push, hints, mean, monkeypatch):
    # The particles have the start's exact moments, however few they are.
    monkeypatch.setattr("lightning_fp.simulation.pilot_run._PARTICLES", 512)
    centre, scale = PilotRun(driven(push, breakpoints=hints)).frame.at(doubles([1.0]))
    assert float(centre) == pytest.approx(mean, abs=1e-5)
    assert float(scale) == pytest.approx(0.1 / np.e, rel=1e-4)


def test_the_frame_follows_forcing_that_keeps_time_with_the_steps():
    pilot = PilotRun(driven(lambda t: 0.1 * (2 * torch.pi * t).cos() ** 2, 128.0, rate=0.01))
    t, w = np.random.default_rng(0).uniform(0, 128, 200), 4 * np.pi
    oscillation = (0.01 * np.cos(w * t) + w * np.sin(w * t) - 0.01 * np.exp(-0.01 * t)) / (
        1e-4 + w**2
    )
    true = 5 * (1 - np.exp(-0.01 * t)) + 0.05 * oscillation
    np.testing.assert_allclose(pilot.frame.at(doubles(t))[0][:, 0], true, atol=3e-5)


def test_a_narrow_density_does_not_leap_over_a_narrow_feature():
    def drift(x, t):
        return torch.stack([1 + 0 * t, 100 * (-(((x[..., 0] - 0.37) / 4e-3) ** 2)).exp()], -1)

    pilot = PilotRun(lfp.Problem(Formulas(drift), lfp.Gaussian([0, 0], [1e-8, 0.01]), 1))
    assert float(pilot.frame.at(doubles([1.0]))[0][0, 1]) == pytest.approx(0.4 * np.pi**0.5, 1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: PilotRun(driven(lambda t: (8192 * torch.pi * t).cos() ** 2)), "too fast in time"),
        (
            lambda: PilotRun(driven(lambda t: (1000 * torch.pi * t).sin().sign())),
            "too fast in time",
        ),
        (lambda: driven(torch.cos, breakpoints=[2.0]), "breakpoint 2 is outside"),
        (lambda: driven(torch.cos, breakpoints=[[0.1]]), "must be a list"),
    ],
)
def test_what_cannot_be_resolved_is_refused(make, cause):
    with pytest.raises(lfp.InputError, match=cause):
        make()


@pytest.mark.parametrize("sharpness", [0.0, 12.0])
def test_a_clock_passes_its_breakpoints_on_the_grid(sharpness):
    clock = Clock(7.0, sharpness).through([3.0, 3.0001, 6.9])
    tau = torch.linspace(0.01, 0.99, 17).double().requires_grad_()
    assert {3.0, 3.0001, 6.9} <= set(clock.grid(clock.cells).tolist())
    torch.testing.assert_close(clock.tau(clock.time(tau)), tau)
    torch.testing.assert_close(torch.autograd.grad(clock.time(tau).sum(), tau)[0], clock.rate(tau))
    assert clock.tau_of(3.00005) == pytest.approx(float(clock.tau(doubles(3.00005))))


def test_references_and_baselines_do_not_step_over_a_pulse(generator):
    problem, x = driven(pulse(0.3, 1e-3), noise=0.5), torch.linspace(0, 1, 5).double()
    true = stats.norm(after_pulse(0.3, 1e-3), (0.125 - 0.115 * np.exp(-2)) ** 0.5).pdf(x)
    np.testing.assert_allclose(lfp.GaussianApproximation(problem).pdf(x, 1), true, rtol=1e-5)
    pilot = PilotRun(problem)
    for reference, tolerance in [
        (GridReference(problem, pilot.reach), 1e-3),
        (PointwiseReference(problem, pilot.clock, 128, 8000), 0.1),
    ]:
        found = reference.pdf(doubles([1.0]), x[None, :, None], generator)[0][0]
        np.testing.assert_allclose(found, true, rtol=tolerance)


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_a_burn_and_a_step_are_solved_to_a_percent_and_saved(tmp_path):
    burn, hints = pulse(0.3, 0.003), [0.3, 0.303, 0.6]
    problem = driven(lambda t: burn(t) + (t > 0.6), noise=0.3, breakpoints=hints)
    short = {"density": {"steps": 200, "model": {"components": 4}}, "tv_bound": {"paths": 4096}}
    lfp.solve(problem, tmp_path, **{**TINY, "data": {"proposal": {"particles": 1024}}, **short})
    solution, x = lfp.load(tmp_path), np.linspace(-2, 3, 2001)
    for t in (0.2, 0.3, 0.3017, 0.303, 0.6, 0.8, 1.0):
        mean = np.exp(-t) * (np.exp(np.clip(t, 0.3, 0.303)) - np.exp(0.3)) / 0.003
        true = stats.norm(mean - np.expm1(min(0.6 - t, 0)), (0.045 - 0.035 * np.exp(-2 * t)) ** 0.5)
        distance = np.trapezoid(np.abs(solution.pdf(x, t) - true.pdf(x)), x) / 2
        assert distance < solution.tv_bound(t) < 0.01
    assert solution.findings.witness.agrees


def test_a_pulse_that_only_the_outermost_states_feel_is_found(monkeypatch):
    def drift(x, t):
        return pulse(0.3, 1e-3)(t**2)[..., None] * ((x - 0.27) / 0.004).sigmoid() / 100

    monkeypatch.setattr("lightning_fp.simulation.pilot_run._PARTICLES", 512)
    found = PilotRun(lfp.Problem(Formulas(drift), START, 1.0)).clock.breakpoints
    assert found == pytest.approx([0.3**0.5, 0.301**0.5])
