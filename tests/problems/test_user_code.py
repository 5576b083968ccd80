"""What is solved is what the user's own function computes."""

import math

import numpy as np
import pytest
import torch
from systems import Formulas

import lightning_fp as lfp
from lightning_fp.problems import torchsde

START = lfp.Gaussian([0.3, -0.2], [0.04, 0.04])
MINUS = -torch.eye(2)
SCRATCH = torch.zeros(2)


class Model(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, f=None):
        super().__init__()
        if f is not None:
            self.f = f

    def g(self, t, y):
        return 0.3 * torch.ones_like(y)


def written_in_place(t, y):
    force = torch.zeros(y.shape)
    force[:, 0] = 2.0
    return force + y @ MINUS


def added_in_place(t, y):
    force = torch.zeros(y.shape, dtype=torch.float32)
    force[:, 0].add_(torch.sin(t) * y[:, 1])
    torch.mul(y[:, 0], 3, out=force[:, 1]) if not y.requires_grad else force[:, 1].copy_(
        3 * y[:, 0]
    )
    return force


def written_to_a_global(t, y):
    SCRATCH[1] = float(t)
    return SCRATCH + y @ MINUS


def late_branch(t, y):
    return y @ MINUS if t > 0.5 else 2 * y


def time_changed_in_place(t, y):
    t += 1
    return t * y


@pytest.mark.parametrize(
    "f",
    [
        written_in_place,
        added_in_place,
        written_to_a_global,
        late_branch,
        time_changed_in_place,
        lambda t, y: torch.full_like(y, float(t)) - y,
        lambda t, y: math.cos(t) * y + np.sin(t.item()),
        lambda t, y: torch.cos(t) * y,
    ],
)
def test_the_wrapper_gives_what_torchsde_would_get_at_each_time(f, generator):
    sde = lfp.Problem(lfp.from_torchsde(Model(f)), START, 1.0).sde
    x, t = torch.randn(6, 5, 2).double(), torch.rand(6, 1).double().expand(6, 5)
    true = [f(time[0].float(), y.float()) for time, y in zip(t, x, strict=True)]
    found, divergence = sde.drift_and_divergence(x, t)
    torch.testing.assert_close(found.float(), torch.stack(true))
    steps = 1e-6 * torch.eye(2).double()
    slopes = sum((sde.drift(x + h, t) - sde.drift(x - h, t))[..., i] for i, h in enumerate(steps))
    torch.testing.assert_close(divergence, slopes / 2e-6, atol=1e-7, rtol=0)


def test_a_wrapper_that_lost_a_write_would_be_caught(monkeypatch):
    monkeypatch.setattr(
        torchsde._InFloat64, "twin", lambda _, one: one.double() if one.is_floating_point() else one
    )
    with pytest.raises(lfp.InputError, match="float64 copy"):
        lfp.Problem(lfp.from_torchsde(Model(written_in_place)), START, 1.0)


def test_names_choose_the_methods_as_in_torchsde():
    model, x, t = Model(lambda t, y: y), torch.ones(3, 2).double(), torch.zeros(3).double()
    model.h, model.both = lambda t, y: -2 * y, lambda t, y: (5 * y, 7 * y)
    prior = lfp.from_torchsde(model, names={"drift": "h"})
    assert (prior.drift(x, t) == -2).all() and (prior.diffusion(x, t) == 0.3).all()
    both = lfp.from_torchsde(model, names={"drift_and_diffusion": "both"})
    assert (both.drift(x, t) == 5).all() and (both.diffusion(x, t) == 7).all()
    for names, cause in [({"drift": "k"}, "no such method"), ({"f": "h"}, "keys of drift")]:
        with pytest.raises(lfp.InputError, match=cause):
            lfp.from_torchsde(model, names)


class SharedMemory(lfp.SDE):
    def __init__(self):
        self.force = torch.zeros(2)
        self.first = self.force[:1]

    def drift(self, x, t):
        self.first.fill_(2.0)
        return self.force - x


class OneResult(lfp.SDE):
    def drift(self, x, t):
        held = vars(self).setdefault("held", {}).setdefault(x.shape, torch.empty_like(x))
        return held.copy_(-x)


@pytest.mark.parametrize(
    ("sde", "cause"),
    [
        (SharedMemory(), "float64 copy"),
        (OneResult(), "overwrites"),
        (Formulas(lambda x, t: x * t.add_(1)[..., None]), "change t in place"),
    ],
)
def test_an_sde_whose_writes_would_be_lost_or_leak_is_refused(sde, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.Problem(sde, START, 1.0)


def test_a_chart_that_writes_to_its_argument_is_refused():
    class Doubling(lfp.Chart):
        def forward(self, x, t):
            return x.mul_(2)

        def inverse(self, z, t):
            return z / 2

    with pytest.raises(lfp.InputError, match="forward must not change x"):
        lfp.MappedDensity(START, Doubling())


def test_what_a_force_writes_to_its_arguments_reaches_no_other():
    class Careless(lfp.orbits.Force):
        def acceleration(self, position, velocity, t):
            position *= 0
            return position

    x, t = torch.tensor([[7e6, 0, 0, 0, 7.5e3, 0]]).double(), torch.zeros(1).double()
    plain = lfp.orbits.Orbit([lfp.orbits.TwoBody()]).drift(x, t)
    assert torch.equal(lfp.orbits.Orbit([Careless(), lfp.orbits.TwoBody()]).drift(x, t), plain)
