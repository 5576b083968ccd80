"""The operator's coefficients and the pilot run, where the costs of n² are avoided."""

import pytest
import torch
from wide_systems import KINDS, ExactSnapshot, exact

import lightning_fp as lfp
from lightning_fp.models.operator import relative_residual
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems import noise as noise_module
from lightning_fp.problems.coefficients import at, divergence, noise_matrix
from lightning_fp.problems.ito_form import ItoForm
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.reduced_sde import InLogarithms
from lightning_fp.simulation.paths import independent_shocks, kick
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices, slices_at
from lightning_fp.simulation.standard_form import in_standard_form

N = 12
EYE = torch.eye(N).double()


class Given(lfp.SDE):
    def __init__(self, noise, drift=lambda x: x.roll(1, -1) * x - x**3):
        self.rates, self.spread = drift, noise

    def drift(self, x, t):
        return self.rates(x)

    def diffusion(self, x, t):
        return self.spread(x)


class Stratonovich(Given):
    sde_type = "stratonovich"


def scales(x):
    return 1 + 0.3 * (x * x.roll(2, -1)).sin()


def by_plain_loops(sde, x, t):
    x = x.clone().requires_grad_()
    noise, drift = noise_matrix(sde, x, t), sde.drift(x, t)
    rows = (noise @ noise.mT).unbind(-2)
    flux = torch.stack([divergence(row, x, create_graph=True) for row in rows], -1)
    return drift - flux, noise, divergence(drift, x) - divergence(flux, x) / 2


SDES = {
    "constant": Given(lambda x: EYE[:, 3:]),
    "diagonal": ItoForm(Given(scales), diagonal=True),
    "diagonal, as a matrix": Given(lambda x: scales(x).diag_embed()),
    "two shared columns": Given(lambda x: torch.stack([scales(x), x.cos()], -1)),
    "logarithms": InLogarithms(Given(lambda x: EYE[:, 3:]), Logarithms([1, 4, 5])),
    "logarithms, correlated": InLogarithms(Given(lambda x: EYE + 0.1), Logarithms([1, 4])),
    "slowed": InLogarithms(ItoForm(Given(scales), diagonal=True), Logarithms([0, 7]), 3.0),
    "Stratonovich": ItoForm(Stratonovich(scales), diagonal=True),
}


@pytest.mark.parametrize("name", SDES)
def test_coefficients_are_those_of_the_plain_loops(name, monkeypatch):
    monkeypatch.setattr(noise_module, "NUMBERS_AT_ONCE", 5 * N)
    x = normal((2, 4, N), stream(0))
    found = SDES[name].make_flow().coefficients(x, at(x, 0.0))
    for ours, true in zip(found, by_plain_loops(SDES[name], x, at(x, 0.0)), strict=True):
        torch.testing.assert_close(ours, true.detach())
    draws = independent_shocks(stream(1))(x[0], found[1].shape[-1])
    moved = kick(SDES[name], x[0], 0.0, 1.0, independent_shocks(stream(1)))
    torch.testing.assert_close(moved, x[0] + (found[1][0] @ draws[..., None])[..., 0])


def test_diagonal_stratonovich_noise_adds_its_drift():
    x = normal((5, N), stream(0))
    expected = ItoForm(Stratonovich(lambda x: scales(x).diag_embed())).drift(x, at(x, 0.0))
    for by_values in (False, True):
        sde = ItoForm(Stratonovich(scales), diagonal=True, by_values=by_values)
        torch.testing.assert_close(sde.drift(x, at(x, 0.0)), expected)


def test_a_sparse_divergence_takes_few_passes_and_notices_a_new_link():
    passes = []

    def rates(x):
        value = -(x**3) + (x - 5).relu().square().sum(-1, keepdim=True)
        value.register_hook(lambda _: passes.append(1))
        return value

    sde, x = Given(None, rates), normal((50, 40), stream(0))
    sde.drift_and_divergence(x, at(x, 0.0))
    passes.clear()
    sde.drift_and_divergence(x, at(x, 0.0))
    assert len(passes) == 2
    x[7, 3] = 6.0
    expected = (2 * (x - 5).relu() - 3 * x.square()).sum(-1)
    torch.testing.assert_close(sde.drift_and_divergence(x, at(x, 0.0))[1], expected)


def test_an_entry_of_g_that_is_zero_only_at_the_points_still_counts():
    sde = Given(lambda x: EYE + EYE.roll(1, 0) * x[..., None] * x[..., None, :])
    x = torch.zeros(1, 2, N).double()
    found = sde.make_flow().coefficients(x, at(x, 0.0))[2]
    torch.testing.assert_close(found, by_plain_loops(sde, x, at(x, 0.0))[2].detach())


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_densities_solve_their_equations(kind):
    system, time = exact(kind, 10), torch.tensor([0.7]).double()
    x = ExactSnapshot(system, 0.7).draw(3, stream(0))[None]

    def log_density(times, x):
        rows = zip(times, x, strict=True)
        return torch.stack([ExactSnapshot(system, t).log_prob(row) for t, row in rows])

    slices = slices_at(in_standard_form(system.problem).solved.sde, time, x)
    assert relative_residual(log_density, slices)[1].abs().max() < 1e-9


def test_the_pilot_run_follows_the_density_and_keeps_one_g():
    system = exact("degenerate", 20)
    pilot, time = PilotRun(system.problem), torch.tensor([1.0, 2.0]).double()
    assert pilot.stepping.steps <= PilotRun(exact("degenerate", 8).problem).stepping.steps
    x = torch.stack([system.draw(20_000, t, stream(0)) for t in time.tolist()])
    z = pilot.frame.encode(time, x)[1]
    assert z.mean(0).abs().max() < 0.1 and (z.T.cov() - torch.eye(20)).abs().max() < 0.15
    slices = pilot.training_slices(pilot.frame, time, x[:, :50], anywhere=True)
    dense = slices.map(torch.Tensor.contiguous)
    for change in (
        lambda own: own.to(torch.float32),
        lambda own: own[torch.tensor([1, 0, 1])],
        lambda own: own.keep(torch.tensor([[0, 3], [2, 1]])),
        lambda own: own.only_at(own.usable()).slowed(0.5),
        lambda own: Slices.join([own, own]),
    ):
        assert change(slices).shares_noise and not change(dense).shares_noise
        torch.testing.assert_close(vars(change(slices)), vars(change(dense)))


@pytest.mark.parametrize(
    ("sde", "complaint"),
    [
        (Given(lambda x: EYE, lambda x: -x - EYE[9] * x.sign()), "drift jumps"),
        (ItoForm(Given(lambda x: 1 + EYE[9] * x.abs()), diagonal=True), "kink"),
        (Given(lambda x: (1 + EYE[9] * (x > 0)).diag_embed()), "diffusion jumps"),
    ],
)
def test_a_flaw_in_one_of_many_coordinates_is_refused(sde, complaint):
    with pytest.raises(lfp.InputError, match=complaint):
        lfp.Problem(sde, lfp.Gaussian([0] * N, [1] * N), 1.0)


def test_too_many_dimensions_are_refused():
    with pytest.raises(lfp.InputError, match=r"dimension.*100"):
        lfp.Problem(Given(None), lfp.Gaussian([0] * 101, [1] * 101), 1.0)
