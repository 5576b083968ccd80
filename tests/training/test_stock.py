"""A stock Trainer gives what a run gives, and a user's own parts work as anywhere in Lightning."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from systems import UNAUDITED, Formulas, ou_density, pilot_of, stock_trainer
from torch import nn

import lightning_fp as lfp
from lightning_fp.pipeline.settings import Settings
from lightning_fp.storage.configs import shipped_cases
from lightning_fp.storage.description import describe
from lightning_fp.training.callbacks import solution_of
from lightning_fp.training.losses import DensityLoss

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
START = lfp.Gaussian([0, 0], [1, 0.09])
# It bends a Gaussian into a parabola, which only the flow's coordinates undo without training.
SHEAR = lfp.Problem(Formulas(lambda x, t: torch.stack([0 * t, x[..., 0] ** 2], -1)), START, 1.0)


def small_data(problem=None):
    sizes = {"points": 20, "initial_points": 40, "steps_per_epoch": 5, "seed": 0}
    data = lfp.CollocationDataModule(
        problem or pilot_of("ou_1d").problem, lfp.CloudProposal(256), **sizes
    )
    if problem is None:
        data.pilot = pilot_of("ou_1d")
    return data


class Widening(lfp.DensityModel):
    def build(self):
        self.rates = nn.Parameter(torch.full((2, self.dimension), 0.1))

    def forward(self, tau, z):
        mean, log_scale = (tau[:, None, None] * rate for rate in self.rates)
        return torch.distributions.Normal(mean.to(z), log_scale.exp().to(z)).log_prob(z).sum(-1)


class OwnMixture(lfp.MixtureDensity):
    pass


@pytest.mark.usefixtures("light_callbacks")
def test_default_fits_choose_the_flow_save_and_print_their_bounds(tmp_path, capsys):
    data, density = lfp.CollocationDataModule(SHEAR, seed=0), lfp.DensityPINN()
    trainer = stock_trainer(enable_checkpointing=True, default_root_dir=tmp_path)
    trainer.fit(density, data)
    epsilon = max(density.findings.tv_bound.values)
    assert f"at most {100 * epsilon:.3g} %" in capsys.readouterr().out and not trainer.global_step
    first = START.sample(2000, seed=0)
    served = solution_of(density).pdf(first + np.outer(first[:, 0] ** 2, [0, 1]), 1.0)
    assert np.maximum(1 - served / START.pdf(first), 0).mean() < epsilon < 0.002

    error = lfp.ErrorPINN(trainer.checkpoint_callback.best_model_path)
    stock_trainer().fit(error, data)
    assert error.findings.convergence == density.findings.convergence
    assert error.findings.error_bound and error.findings.steps("error") < error.steps
    assert "B(t)" in capsys.readouterr().out


class Stop(Exception):
    pass


@pytest.mark.parametrize("case", [*shipped_cases(), "own"])
def test_a_default_fit_has_the_parts_and_the_target_of_a_run(case, monkeypatch):
    def stop(_):
        raise Stop

    plan = Settings(SHEAR if case == "own" else case).plan()
    data = lfp.CollocationDataModule(SHEAR if case == "own" else lfp.load_problem(case))
    monkeypatch.setattr(lfp.CollocationDataModule, "pilot", property(stop))
    with pytest.raises(Stop):
        stock_trainer().fit(density := lfp.DensityPINN(), data)
    assert describe(density.arguments()) == describe(plan.density.arguments()) | (
        {"steps": density.steps} if density.target else {}
    )
    assert data._arguments() == plan.data._arguments()
    assert [one.target for one in plan.stopping["density"]] == [density.target] * bool(
        density.target
    )


def test_given_steps_are_trained_and_their_checkpoint_goes_on_under_the_defaults(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    first = lfp.DensityPINN(steps=10)
    stock_trainer(callbacks=[saver], enable_checkpointing=True).fit(first, small_data())
    assert type(first.model) is lfp.MixtureDensity and first.findings.tv_bound is None
    resumed = lfp.DensityPINN()
    resumed.concludes = False
    stock_trainer().fit(resumed, small_data(), ckpt_path=tmp_path / "step=5.ckpt")
    torch.testing.assert_close(resumed.state_dict(), first.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("model", [Widening(), OwnMixture(2)], ids=lambda one: type(one).__name__)
def test_a_users_model_is_trained_to_the_accuracy_and_stays_its_class(model):
    density = {"model": model, "steps": 40}
    solution = lfp.solve("ou_1d", accuracy=0.1, **UNAUDITED | {"density": density})
    assert type(solution.density.as_trained) is type(model)
    x = np.linspace(-6, 6, 1201)
    true = np.trapezoid(np.abs(solution.pdf(x, 2.0) - ou_density(2).pdf(x)), x) / 2
    assert solution.findings.convergence.ending == "met" and true < solution.tv_bound(2.0) < 0.1
    with pytest.raises(lfp.InputError, match="leave out marching"):
        lfp.solve("ou_1d", marching=True, density={"model": model})


class Weighted(DensityLoss, nn.Module):
    def __init__(self, first: float = 0.0):
        nn.Module.__init__(self)
        self.log_variance = nn.Parameter(torch.tensor(first))

    def terms(self, batch, log_start, log_density, residual):
        gap = log_start - batch.initial.value[:, 0]
        weighted = residual.square().mean() * (-self.log_variance).exp() + self.log_variance
        return {"initial": gap.square().mean(), "residual": weighted}


class OwnOptimiser(lfp.DensityPINN):
    def configure_optimizers(self):
        adam = torch.optim.AdamW(self.parameters(), 1e-3)
        halving = torch.optim.lr_scheduler.StepLR(adam, 5, 0.5)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": halving, "interval": "step"}}


class OwnScheduler(lfp.DensityPINN):
    def configure_optimizers(self):
        soap = super().configure_optimizers()
        return [soap], [torch.optim.lr_scheduler.StepLR(soap, 1, 0.5)]


@pytest.mark.parametrize(
    ("kind", "last_rate"), [(lfp.DensityPINN, None), (OwnOptimiser, 2.5e-4), (OwnScheduler, 5e-4)]
)
def test_own_optimisers_and_the_parameters_of_a_loss_are_trained_and_resumed(
    kind, last_rate, tmp_path
):
    def fit(**options):
        module = kind(lfp.MixtureDensity(2), Weighted(-0.5), steps=10)
        saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
        trainer = stock_trainer(callbacks=[saver], enable_checkpointing=True)
        trainer.fit(module, small_data(), **options)
        assert last_rate in (None, trainer.optimizers[0].param_groups[0]["lr"])
        return module

    whole = fit()
    assert whole.loss.log_variance != -0.5
    resumed = fit(ckpt_path=tmp_path / "step=5.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    loaded = kind.load_from_checkpoint(tmp_path / "step=10.ckpt")
    assert loaded.loss.log_variance == whole.loss.log_variance
    assert loaded.hparams.loss["init_args"] == {"first": -0.5}


MODELS = {
    "mixture": lambda encoder: lfp.MixtureDensity(2, encoder),
    "anchored": lambda encoder: lfp.AnchoredMixture(2, encoder),
    "network": lfp.MLPDensity,
    "own": Widening,
}
ENCODERS = [lfp.MovingEncoder, lfp.FlowEncoder, lfp.WhiteningEncoder, lfp.IdentityEncoder]


@cache
def data_in(encoder):
    """The models share it, and so its pilot run."""
    return small_data(SHEAR)


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_and_encoder_trains_with_either_error_or_is_refused(name, encoder):
    density, data = lfp.DensityPINN(MODELS[name](encoder())), data_in(encoder)
    trainer = stock_trainer(max_steps=1, limit_val_batches=0)
    if (name, encoder) == ("network", lfp.FlowEncoder):
        with pytest.raises(lfp.InputError, match="needs a density with samples"):
            trainer.fit(density, data)
        assert not trainer.global_step
        return
    trainer.fit(density, data)
    for model in (lfp.RelativeError(), lfp.DirectError()):
        error = lfp.ErrorPINN(density, model)
        before = copy.deepcopy(model.state_dict())
        stock_trainer(max_steps=2, limit_val_batches=0).fit(error, data)
        assert np.isfinite(error.findings.losses["error"]).all()
        assert any(not value.equal(before[key]) for key, value in model.named_parameters())
