"""A model in one class of the user's gets all that the package's own have."""

import numpy as np
import pytest
import torch
from systems import TINY, Formulas, ou_density, pilot_of, stock_trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import lightning_fp as lfp
from lightning_fp.models.density_model import restore
from lightning_fp.storage.description import describe

LIGHT = {key: TINY[key] for key in ("error_bound", "witness", "trainer")}
LIGHT |= {"measures": TINY["measures"] | {"points": 512}, "tv_bound": {"paths": 2048}}
LIGHT |= {"data": TINY["data"] | {"points": 64, "steps_per_epoch": 50}}


class Quadratic(lfp.DensityModel):
    """It is not normalised, and keeps its argument under another name."""

    def __init__(self, width: int = 8, encoder: lfp.Encoder | None = None):
        super().__init__(encoder)
        self._hidden = 2 * width

    def build(self):
        outputs = 1 + 2 * self.dimension
        self.net = nn.Sequential(
            nn.Linear(1, self._hidden), nn.Tanh(), nn.Linear(self._hidden, outputs)
        )

    def forward(self, tau, z):
        values = 0.05 * self.net(tau.float()[:, None]).to(z)[:, None]
        mean, log_scale = values[..., 1:].chunk(2, -1)
        squares = ((z - mean) * log_scale.exp()).square().sum(-1)
        return values[..., 0] - squares / 2 - 0.9 * self.dimension


class Scaled(lfp.MixtureDensity):
    def __init__(self, gain=1.0, *args, **options):
        super().__init__(*args, **options)
        self.gain = 2 * gain


@pytest.mark.usefixtures("without_figures")
def test_it_is_trained_bounded_reported_and_saved(tmp_path):
    settings = {"density": {"model": Quadratic(5), "steps": 100}, "error": {"steps": 150}}
    lfp.solve("ou_1d", tmp_path, **settings, **LIGHT)
    solution, x = lfp.load(tmp_path), np.linspace(-6, 6, 2401)
    assert solution.density.as_trained._hidden == 10 and not solution.findings.skipped
    assert solution.all_held and (tmp_path / "report.html").exists()
    for t in (0.0, 0.83, 2.0):
        gaps = np.abs(solution.pdf(x, t) - ou_density(t).pdf(x))
        assert np.trapezoid(gaps, x) / 2 < solution.tv_bound(t) < 0.05
        assert gaps.max() < solution.error_bound(t)
    found = solution.probability(lfp.Box([0], [1]), 2.0, samples=50_000, simulate=False)
    assert found.lower < ou_density(2).cdf(1) - ou_density(2).cdf(0) < found.upper


def test_it_serves_in_the_coordinates_of_the_flow():
    sde = Formulas(lambda x, t: torch.stack([0 * t, x[..., 0] ** 2], -1))
    problem = lfp.Problem(sde, start := lfp.Gaussian([0, 0], [1, 0.09]), 1.0)
    density = {"model": Quadratic(encoder=lfp.FlowEncoder()), "steps": 50}
    solution = lfp.solve(problem, density=density, error={"steps": 10}, **LIGHT)
    first = start.sample(2000, seed=0)
    moved = first + np.outer(first[:, 0] ** 2, [0, 1])
    shortfall = np.maximum(1 - solution.pdf(moved, 1.0) / start.pdf(first), 0).mean()
    assert shortfall < solution.tv_bound(1.0) < 0.1
    assert solution.mean(1.0) == pytest.approx([0, 1], abs=0.1)


def test_arguments_are_kept_whatever_becomes_of_them():
    model = Scaled(0.1, 3, spread=0.2)
    assert describe(model)["init_args"] == {"gain": 0.1, "components": 3, "spread": 0.2}
    model.encoder = lfp.WhiteningEncoder()
    model.initialise(pilot_of("ou_1d"))
    copy = restore(model.export())
    assert (copy.gain, copy.spread, type(copy.encoder)) == (0.2, 0.2, lfp.WhiteningEncoder)


def test_a_model_that_cannot_be_copied_is_refused_before_training():
    class Tilted(Quadratic):
        tilt = 0.0

        def forward(self, tau, z):
            return super().forward(tau, z) + self.tilt * z[..., 0]

    model, trainer = Tilted(), stock_trainer(max_steps=1)
    model.tilt = 0.1
    with pytest.raises(lfp.InputError, match="other values"):
        trainer.fit(lfp.DensityPINN(model), lfp.CollocationDataModule(lfp.load_problem("ou_1d")))
    assert not trainer.global_step


def test_a_plain_network_in_the_flow_is_refused_before_training():
    problem = lfp.Problem(Formulas(lambda x, t: x.flip(-1)), lfp.Gaussian([0, 0], [1, 1]), 1.0)
    with pytest.raises(lfp.InputError, match="the flow as an encoder needs a density with samples"):
        lfp.solve(problem, density={"model": lfp.MLPDensity(lfp.FlowEncoder()), "steps": 5})


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_the_logged_epsilon_is_the_solutions(tmp_path):
    start = lfp.BoundedStart(lfp.Gaussian([1], [0.1]), 0.2)
    solution = lfp.solve(lfp.Problem(lfp.PolynomialSDE([0, -1]), start, 1.0), tmp_path, **TINY)
    (logged,) = EventAccumulator(str(tmp_path / "error")).Reload().Scalars("worst/tv_bound")[:1]
    assert (
        logged.value == pytest.approx(max(solution.findings.tv_bound.values)) and logged.value > 0.2
    )
