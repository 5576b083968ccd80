"""What is refused before training, and what must not be."""

import numpy as np
import pytest
import torch
from message_texts import COVARIANCE
from systems import Formulas, Pendulum

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.simulation.pilot_run import PilotRun

WIDE, NARROW = lfp.Gaussian([0, 0], [0.05, 0.05]), lfp.Gaussian([0, 0], [1e-6, 1e-6])
LAYERS = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.ReLU(), torch.nn.Linear(16, 2))


def surveyed(f, g=None, start=WIDE):
    noise = g and (lambda x, t: (g(x[..., 1]) + 0 * t)[..., None, None] * torch.eye(2)[:, 1:])
    return PilotRun(lfp.Problem(Formulas(f, noise), start, 1.0))


def pushed(push):
    """A particle under a force of x, v and t."""
    return lambda x, t: torch.stack([x[..., 1], push(*x.unbind(-1), t)], -1)


def through_numpy(x):
    return torch.from_numpy(np.sin(x.detach().numpy()))


def unit(v):
    return torch.ones_like(v)


FLAWS = {
    "friction": (
        pushed(lambda x, v, t: -0.3 * v.sign()),
        unit,
        r"drift jumps.*, 0\].*nate 1.*tanh",
    ),
    "steeper than any step": (pushed(lambda x, v, t: -(v / 1e-7).tanh()), unit, "drift jumps"),
    "a table of steps": (pushed(lambda x, v, t: -(30 * x).floor() / 30), None, "drift jumps"),
    "in the tail": (pushed(lambda x, v, t: -1.0 * (v > 2.8)), unit, r"jumps at .*2\.8\]"),
    "for a moment": (
        pushed(lambda x, v, t: -v.sign() * ((t > 0.6) & (t < 0.601))),
        unit,
        r"jumps at .*t = 0\.60",
    ),
    "two layers": (pushed(lambda x, v, t: -v), lambda v: 0.5 + (v > 0), "diffusion jumps"),
    "a kink in the noise": (pushed(lambda x, v, t: -v), lambda v: 0.5 + v.abs(), "has a kink"),
    "NumPy, zero at first": (pushed(lambda x, v, t: t * through_numpy(x)), None, "slope wrong"),
    "NumPy, far out": (
        pushed(lambda x, v, t: -5 * x + 0.1 * (v - 1.5).relu().detach()),
        unit,
        "drift must be differentiable",
    ),
    "NumPy in the noise": (lambda x, t: -x, lambda v: 2 + through_numpy(v), "diffusion must be"),
    "a norm without dim": (lambda x, t: -x / x.norm(), None, "couples the points"),
    "a mean field, later": (pushed(lambda x, v, t: t * (x.mean() - x)), None, "couples"),
    "one time for all": (lambda x, t: t.flatten()[0] - x, None, "couples"),
    "noise in the drift": (lambda x, t: torch.randn_like(x), None, "another value each time"),
}


@pytest.mark.parametrize("name", FLAWS)
def test_a_flaw_is_refused_with_its_place(name):
    f, g, cause = FLAWS[name]
    with pytest.raises(lfp.InputError, match=cause):
        surveyed(f, g)


def test_a_jump_that_a_narrow_density_passes_in_an_instant_is_found():
    with pytest.raises(lfp.InputError, match=r"jumps at x = \[0\.613"):
        surveyed(lambda x, t: torch.stack([1 + 0.1 * (x[..., 0] > 0.613), 0 * t], -1), None, NARROW)


@pytest.mark.parametrize(
    ("f", "g"),
    [
        (pushed(lambda x, v, t: -(3 * x).clamp(-1, 1) - v.abs() * v), unit),
        (pushed(lambda x, v, t: 0.3 - x.abs() - v.relu()), None),
        (pushed(lambda x, v, t: torch.where(x > 0, -x, -4 * x)), unit),
        (pushed(lambda x, v, t: -(x % (2 * torch.pi)).sin()), unit),
        (pushed(lambda x, v, t: -0.3 * (v / 0.05).tanh()), lambda v: (0.3 + v * v).sqrt()),
        (lambda x, t: LAYERS(x.float()), None),
        (lambda x, t: -((x + 100).float() - 100).sin(), None),
    ],
)
def test_kinks_remedies_and_rounding_pass(f, g):
    assert surveyed(f, g).stepping.steps <= 512


def test_a_closed_form_divergence_is_held_to_the_drift():
    class Hasty(Pendulum):
        def drift_and_divergence(self, x, t):
            return self.drift(x, t), 0 * t

    with pytest.raises(lfp.InputError, match="drift_and_divergence disagrees"):
        lfp.Problem(Hasty(), WIDE, 1)


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        (lambda r, t: 1e-3 * ((t > 1000) & (t < 1001)), "near t = 1000"),
        (lambda r, t: 1.0 * ((t - 2000).abs() < 1e-4), "near t = 2000"),
        (lambda r, t: 1e-6 * (r[..., 1] > 2e6), "drift jumps"),
        (lambda r, t: 1e-6 * (r[..., 1] / 7e6 + (t / 1e3).cos()), None),
    ],
)
def test_a_satellites_own_forces_are_checked_too(size, cause):
    class Push(orbits.Force):
        def acceleration(self, position, velocity, t):
            return size(position, t)[..., None] * velocity / 7600

    forces = [orbits.TwoBody(), Push()]
    problem = orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], 1e6 * COVARIANCE, 3000, forces)
    if cause is None:
        assert PilotRun(problem).stepping.noise_strength == 0
    else:
        with pytest.raises(lfp.InputError, match=cause):
            PilotRun(problem)


def test_noise_under_another_name_gets_a_word():
    class Borrowed(lfp.SDE):
        def drift(self, x, t):
            return -x

        def g(self, t, y):
            return torch.ones_like(y)

    class Falling(Borrowed):
        g = 9.81

    with pytest.warns(lfp.ModelWarning, match="has `g` but no `diffusion`"):
        lfp.Problem(Borrowed(), WIDE, 1)
    assert not lfp.Problem(Falling(), WIDE, 1).cautions()


def test_a_change_after_the_problem_was_built_gets_a_word():
    sde, rates = Pendulum(), [1.0]
    copied, shared = (
        lfp.Problem(one, WIDE, 1) for one in (sde, Formulas(lambda x, t: -rates[0] * x))
    )
    assert not copied.cautions() + shared.cautions()
    sde.noise = rates[0] = 2.0
    for problem, used in ((copied, "as it was then"), (shared, "as it is now")):
        with pytest.warns(lfp.ModelWarning, match=f"changed after.*{used}"):
            PilotRun(problem)


def test_mass_outside_the_domain_gets_a_word():
    problem = lfp.Problem(lfp.PolynomialSDE([0], 1), lfp.Gaussian(0.5, 0.01), 1, lfp.Box(0, 1))
    with pytest.warns(lfp.ModelWarning, match="6[123] % of the mass is outside.*no wall"):
        PilotRun(problem)


@pytest.mark.parametrize("positive", [None, [0]])
@pytest.mark.parametrize("edge", [1.0, 0.7])
def test_positive_is_suggested_only_where_it_was_not_given(positive, edge):
    sde = Formulas(lambda x, t: (x - edge).sqrt() - 2)
    with pytest.raises(lfp.InputError, match="NaN or infinite") as caught:
        PilotRun(lfp.Problem(sde, lfp.Gaussian([1], [1e-4]), 1.0, positive=positive))
    assert str(caught.value).count("positive=[") == (positive is None)
