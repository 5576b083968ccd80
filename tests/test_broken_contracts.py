"""Each promise of each contract can fail: a part with that one flaw is caught."""

import numpy as np
import pytest
import torch
from systems import Pendulum
from torch import nn

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.contracts.contract import CONTRACTS
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import Frame

DECAY = lfp.PolynomialSDE([0, -1])


class Widening(lfp.DensityModel):
    def build(self):
        self.growth = nn.Parameter(torch.full((self.dimension,), 0.3))

    def forward(self, tau, z):
        scale = (tau[:, None, None] * self.growth).exp().to(z)
        return torch.distributions.Normal(0, scale).log_prob(z).sum(-1)


class Renamed(lfp.Network):
    """It keeps its argument under another name."""

    def __init__(self, gain=1.0):
        super().__init__()
        self._factor = gain

    def build(self, inputs, outputs):
        self.layer = nn.Linear(inputs, sum(outputs))

    def forward(self, x):
        return self._factor * self.layer(x).tanh()


class Stretch(orbits.OrbitChart):
    def forward(self, x, t):
        return (x / 1e6).asinh() + t[..., None] / 1e3

    def inverse(self, z, t):
        return 1e6 * (z - t[..., None] / 1e3).sinh()


class Outgassing(orbits.RealForce):
    def values(self, position, velocity, t):
        return 1e-11 * np.exp(-t / 600)[:, None, None] * velocity


class KnownDecay(lfp.Extension):
    rate = 1.0

    def exact_density(self, initial):
        def density(x, t):
            return (initial.log_prob(x * (self.rate * t).exp()[..., None]) + self.rate * t).exp()

        return density


def altered(part, **changes):
    """An instance of a subclass. A function gets the sound method before its arguments."""

    def method(name, change):
        return lambda self, *given: change(getattr(super(kind, self), name), *given)

    own = {name: method(name, one) if callable(one) else one for name, one in changes.items()}
    # Saved parts are found by their class's name.
    altered.count += 1
    kind = type(f"Altered{altered.count}", (type(part),), own | {"__module__": __name__})
    part.__class__ = kind
    return part


altered.count = 0


def having(part, **attributes):
    """What its constructor did not set."""
    for name, value in attributes.items():
        setattr(part, name, value)
    return part


def scaled(factor):
    return lambda sound, *given: factor * sound(*given)


def last_scaled(factor):
    def change(sound, *given):
        *others, last = sound(*given)
        return *others, factor * last

    return change


def centred(sound, *given):
    values = sound(*given)
    return values - values.mean() / 10


def detached(sound, *given):
    return sound(*(one.detach() if torch.is_tensor(one) else one for one in given))


def too_slow(sound, x, start, end):
    return sound(x, start, start + 0.99 * (end - start))


def drawing(change):
    """Changes what a proposal's source draws."""
    return lambda sound, *given: lambda *sizes: change(*sound(*given)(*sizes))


def ball():
    return lfp.Ball([0.2, -0.1], 0.9)


def gaussian():
    return lfp.Gaussian([1, -2], [[1, 0.5], [0.5, 2]])


def outgassing():
    return Outgassing("2024-01-01T00:00:00")


def other_ball(name):
    return {name: lambda _, *given: getattr(lfp.Ball([0.2, -0.1], 0.8), name)(*given)}


WIDER = lfp.Gaussian([1, -2], [[1.3, 0.5], [0.5, 2]])
UNCORRELATED = lfp.Gaussian([1, -2], [1, 2])
FLAT = Frame.constant(Clock(1.0), torch.zeros(2).double(), torch.ones(2, 2).double())
# The contract and the test that must fail, and a part with that flaw.
FLAWS = [
    ("DensityModel.shapes", altered(Widening(), forward=lambda f, *x: f(*x)[..., None])),
    ("DensityModel.independence", altered(Widening(), forward=centred)),
    ("DensityModel.slopes", altered(Widening(), forward=lambda f, t, z: f(t.detach(), z))),
    ("DensityModel.slopes", altered(Widening(), forward=lambda f, t, z: f(t, z.detach()))),
    ("DensityModel.gradients", having(Widening(), unused=nn.Parameter(torch.ones(1)))),
    ("DensityModel.residual", altered(Widening(), residual=last_scaled(1.01))),
    ("DensityModel.score", altered(Widening(), score=scaled(-1))),
    ("DensityModel.shortcuts", altered(Widening(), start_and_residual=last_scaled(2))),
    ("DensityModel.features", altered(Widening(), feature_count=2)),
    ("DensityModel.saving", lfp.MLPDensity(network=having(Renamed(), _factor=2))),
    ("DensityModel.samples", altered(lfp.MixtureDensity(2), snapshot=lambda f, t: f(t / 2))),
    ("ErrorModel.shapes", altered(lfp.DirectError(Renamed()), forward=centred)),
    ("ErrorModel.slopes", altered(lfp.DirectError(Renamed()), forward=detached)),
    ("ErrorModel.losses", altered(lfp.DirectError(), losses=lambda f, x: f(x).mean())),
    ("ErrorModel.saving", lfp.DirectError(having(Renamed(), _factor=2))),
    ("Network.shapes", altered(Renamed(), forward=centred)),
    ("Network.slopes", altered(Renamed(), forward=detached)),
    ("Network.gradients", having(Renamed(), unused=nn.Linear(1, 1))),
    ("Network.saving", having(Renamed(), _factor=2)),
    ("Encoder.shapes", altered(lfp.MovingEncoder(), frame=lambda *_: FLAT)),
    (
        "Encoder.saving",
        altered(lfp.MovingEncoder(), frame=lambda *_: Frame(FLAT.clock, torch.rand(1, 1, 2, 3))),
    ),
    ("DensityLoss.shapes", altered(lfp.RobustLoss(), terms=lambda *given: {"all": given[-1]})),
    (
        "DensityLoss.descent",
        altered(lfp.RobustLoss(), terms=lambda *given: {"residual": given[-1].square().mean()}),
    ),
    ("DensityLoss.saving", having(lfp.RobustLoss(), _described={"delta": 1.0})),
    (
        "Proposal.shapes",
        altered(lfp.UniformProposal(), source=drawing(lambda *x: (x[0], -x[1], x[2]))),
    ),
    (
        "Proposal.repeats",
        altered(lfp.UniformProposal(), source=drawing(lambda *x: (*x[:2], torch.rand_like(x[2])))),
    ),
    (
        "Proposal.paths",
        altered(lfp.CloudProposal(64), source=drawing(lambda *x: (*x[:2], x[2].flip(1)))),
    ),
    ("Density.samples", altered(gaussian(), draw=lambda f, size, _: f(size, None))),
    ("Density.values", altered(gaussian(), log_prob=centred)),
    ("Density.mass", altered(gaussian(), log_prob=lambda f, x: f(x) + 0.05)),
    ("Density.mass", altered(gaussian(), log_prob=lambda _, x: WIDER.log_prob(x))),
    ("Density.mass", altered(gaussian(), log_prob=lambda _, x: UNCORRELATED.log_prob(x))),
    ("Density.steering", altered(lfp.Uniform([0], [1]), from_normals=lambda _, z, g: z.sigmoid())),
    ("Density.mixture", altered(gaussian(), as_mixture=lambda _: lfp.Gaussian([0, 0], [1, 2]))),
    ("Flow.paths", altered(lfp.Flow(DECAY), carry=too_slow)),
    ("Flow.volumes", altered(lfp.Flow(DECAY), carry_with_volume=last_scaled(0.99))),
    ("Flow.coefficients", altered(lfp.Flow(DECAY), coefficients=last_scaled(0))),
    ("SDE.accepted", altered(Pendulum(), drift=centred)),
    ("SDE.accepted", altered(Pendulum(), drift_and_divergence=last_scaled(0))),
    ("SDE.flow", altered(Pendulum(), make_flow=lambda f: altered(f(), carry=too_slow))),
    ("SDE.extension", altered(Pendulum(), make_extension=lambda _: KnownDecay())),
    ("Extension.settings", altered(lfp.Extension(), default_settings=lambda _: {"dense.steps": 1})),
    ("Extension.files", altered(lfp.Extension(), files=lambda _: {"mean.txt": "0.37"})),
    ("Extension.exact_density", altered(KnownDecay(), exact_density=lambda *_: lambda x, t: t)),
    ("Event.points", lfp.Predicate(lambda x: x[:, 0] > x[:, 0].mean())),
    ("Event.points", lfp.Predicate(lambda x: x[:, 0] > 1e9)),
    ("Event.margin", altered(ball(), **other_ball("margin"))),
    ("ConvexEvent.box", altered(ball(), bounding_box=lfp.Box([-0.6, -1], [1.1, 0.8]))),
    ("ConvexEvent.volume", altered(ball(), volume=2.4)),
    ("ConvexEvent.cells", altered(ball(), **other_ball("classify"))),
    ("ConvexEvent.cells", altered(ball(), classify=lambda f, *sides: [f(*sides)[1]] * 2)),
    ("ConvexEvent.sections", altered(ball(), **other_ball("sections"))),
    ("Chart.shapes", altered(Stretch(), forward=lambda f, *given: f(*given).float())),
    ("Chart.round_trip", altered(Stretch(), inverse=scaled(1.0001))),
    ("Chart.independence", altered(Stretch(), forward=centred)),
    ("Chart.slopes", altered(Stretch(), forward=lambda f, x, t: f(x, t.detach()))),
    ("Chart.volume", altered(Stretch(), log_jacobian=scaled(-1))),
    ("Chart.turn", altered(orbits.Equinoctial(), angle=lambda f: (f()[0], np.pi))),
    ("OrbitChart.drift", altered(orbits.Equinoctial(), drift=lambda f, z, t, a: f(z, t, a[:-1]))),
    ("OrbitChart.volume_rates", altered(Stretch(), log_jacobian_rate=scaled(0))),
    ("OrbitChart.position_first", altered(orbits.Equinoctial(), starts_with_position=True)),
    ("Force.shapes", altered(orbits.TwoBody(), acceleration=centred)),
    ("Force.slopes", altered(orbits.Drag(0.02), acceleration=lambda f, r, *x: f(r.detach(), *x))),
    ("Force.divergence", altered(orbits.Drag(0.02), velocity_divergence=scaled(0.75))),
    ("RealForce.values", altered(outgassing(), values=lambda f, r, v, t: f(r, v[:, ::-1], t))),
    ("RealForce.notes", altered(outgassing(), cautions=lambda *_: "The data are old.")),
]


def promises():
    """The text of each, by its contract's base class and its test."""
    lfp.check_contract(ball())
    return {
        f"{base.__name__}.{name}": test.promise
        for base, contract in CONTRACTS.items()
        for name, test in vars(contract).items()
        if hasattr(test, "promise")
    }


PROMISES = promises()


@pytest.mark.parametrize(("name", "part"), FLAWS, ids=[name for name, _ in FLAWS])
def test_a_flaw_is_named(name, part):
    with pytest.raises(lfp.InputError) as caught:
        lfp.check_contract(part)
    (line,) = (one for one in str(caught.value).split("\n- ") if one.startswith(PROMISES[name]))
    assert "it raised" not in line or name == "Extension.settings"


def test_every_promise_has_a_flaw_that_breaks_it():
    assert {name for name, _ in FLAWS} == PROMISES.keys()


@pytest.mark.parametrize("part", [Widening(), Renamed(2.0), Stretch(), outgassing(), Pendulum()])
def test_without_its_flaw_a_part_passes(part):
    lfp.check_contract(part)


def test_an_exact_density_must_solve_the_equation():
    problem = lfp.Problem(DECAY, lfp.Gaussian([1], [0.04]), 1.0)
    lfp.check_contract(KnownDecay(), problem)
    with pytest.raises(lfp.InputError, match=r"D\[p\] is"):
        lfp.check_contract(having(KnownDecay(), rate=1.05), problem)
