import pytest
import torch
from systems import awkward_problem, doubles, fokker_planck, pilot_of, shaken

import lightning_fp as lfp
from lightning_fp.models.density_model import restore
from lightning_fp.models.operator import relative_residual
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import slices_at

MODELS = {
    "default": lambda: lfp.MixtureDensity(5),
    "paper": lambda: lfp.MixtureDensity(
        3, lfp.WhiteningEncoder(), lfp.SeparateMLPs(), factor="covariance", weight_floor=0.01
    ),
    "exact start": lambda: lfp.MixtureDensity(3, lfp.IdentityEncoder(), exact_start=True),
    "mlp": lambda: lfp.MLPDensity(network=lfp.ResidualMLP(16, 2)),
}


@pytest.fixture(scope="module")
def pilot():
    return PilotRun(awkward_problem())


def slices_of(pilot, generator):
    time = pilot.problem.horizon * doubles([0.13, 0.52, 0.97])
    return slices_at(
        pilot.problem.sde, time, Cloud.forward(pilot, 64, generator).draw(time, 7, generator)
    )


def assert_residual_is_the_definition(model, pilot, generator):
    slices = slices_of(pilot, generator)
    x, t = slices.points.flatten(0, 1), slices.time.repeat_interleave(7)

    def density(x, t):
        return model.log_density(t, x[:, None])[:, 0].exp()

    expected = fokker_planck(pilot.problem.sde, density, x, t) / density(x, t)
    expected = (
        expected.view(3, 7) * model.frame.clock.rate(model.frame.clock.tau(slices.time))[:, None]
    )
    latent = model.frame.encode_slices(slices)
    for residual in (model.residual(latent)[1], relative_residual(model, latent)[1]):
        torch.testing.assert_close(residual, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_both_operators_are_the_definition_under_state_dependent_noise(name, pilot, generator):
    assert_residual_is_the_definition(shaken(MODELS[name](), pilot), pilot, generator)


def test_both_operators_are_the_definition_on_an_orbit(generator):
    pilot = pilot_of("j2_low_thrust")
    assert_residual_is_the_definition(shaken(lfp.MixtureDensity(6), pilot), pilot, generator)


def test_both_operators_give_the_same_gradients(pilot, generator):
    model = shaken(lfp.MixtureDensity(4), pilot)
    latent = model.frame.encode_slices(slices_of(pilot, generator))
    closed, general = (
        torch.autograd.grad(residual.square().mean(), list(model.parameters()))
        for _, residual in (model.residual(latent), relative_residual(model, latent))
    )
    torch.testing.assert_close(closed, general, rtol=1e-4, atol=1e-5)


def test_score_and_mixture_agree_with_the_density(pilot, generator):
    model, slices = shaken(lfp.MixtureDensity(4), pilot), slices_of(pilot, generator)
    latent = model.frame.encode_slices(slices)
    z = latent.points.requires_grad_()
    expected = torch.autograd.grad(model(latent.time, z).sum(), z)[0]
    torch.testing.assert_close(model.score(latent.time, z), expected)
    decoded = model.mixture(float(slices.time[1])).log_prob(slices.points[1])
    torch.testing.assert_close(decoded, model.log_density(slices.time, slices.points)[1])


def test_an_exact_start_is_exact(pilot, generator):
    model, initial = shaken(MODELS["exact start"](), pilot, 0.3), pilot.problem.initial
    x = initial.draw(50, generator)
    torch.testing.assert_close(model.mixture(0.0).log_prob(x), initial.log_prob(x))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_survives_export(name, pilot, generator):
    model, slices = shaken(MODELS[name](), pilot), slices_of(pilot, generator)
    again = restore(model.export()).double()
    torch.testing.assert_close(
        *(one.log_density(slices.time, slices.points) for one in (model, again))
    )


def test_a_file_cannot_name_a_foreign_class(pilot):
    saved = shaken(lfp.MixtureDensity(2), pilot).export()
    saved["description"]["init_args"]["encoder"] = {"class_path": "pathlib.Path", "init_args": {}}
    with pytest.raises(lfp.InputError, match="needs the class"):
        restore(saved)


def test_a_needle_of_a_component_changes_no_residual_away_from_it(generator):
    pilot = pilot_of("kepler_spherical")
    model = shaken(lfp.MixtureDensity(3), pilot)
    time = pilot.times[[20]]
    x = pilot.frame.decode(time, torch.randn(1, 50, 6))
    slices = pilot.training_slices(model.frame, time, x, anywhere=False).to(torch.float32)
    residuals = []
    for log_precision in (8.0, 26.0):
        model.start.view(-1, 3)[7:13, 0] = log_precision
        residuals.append(model.residual(slices)[1])
    torch.testing.assert_close(*residuals)


def test_no_component_is_narrower_than_asked_and_the_start_stays_exact():
    pilot, options = pilot_of("j2_low_thrust"), {"exact_start": True, "narrowest": 0.1}
    model = lfp.MixtureDensity(2, lfp.WhiteningEncoder(), factor="covariance", **options)
    model.initialise(pilot)
    torch.testing.assert_close(
        *(torch.tensor(one.covariance) for one in (model.mixture(0.0), pilot.problem.initial))
    )
    model.start.view(-1, 2)[5:9] = -30.0
    whiten = model.latent_parameters(torch.ones(1))[2].movedim(3, 1)
    assert 9.9 < torch.linalg.matrix_norm(whiten, 2).max() < 10.001
