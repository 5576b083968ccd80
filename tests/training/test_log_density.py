"""The model of log p: its closed forms, its march, and the choice of it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy import integrate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from wide_systems import exact

import lightning_fp as lfp
from lightning_fp.bounds.total_variation import _shortfalls
from lightning_fp.models import monotone
from lightning_fp.models.operator import relative_residual
from lightning_fp.numerics.randomness import normal
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.errors.BoundWarning")
QUIET = {"enable_progress_bar": False}
BRIEF = {"trainer": QUIET, "witness": {"paths": 2048}, "measures": {"baselines": False}}


class Hardening(lfp.SDE):
    """Springs side by side. Each settles into a density that is known."""

    def drift(self, x, t):
        return -x - 0.5 * x**3

    def diffusion(self, x, t):
        return 0.6 * torch.eye(x.shape[-1])


def springs(n, horizon=1.0, mean=0.3):
    return lfp.Problem(Hardening(), lfp.Gaussian([mean] * n, [0.1] * n), horizon)


def fitted(problem, model, steps, **options):
    options = {"logger": False, "enable_checkpointing": False, **QUIET, **options}
    path = options.pop("ckpt_path", None)
    module = lfp.DensityPINN(model, steps=steps)
    trainer = Trainer(accelerator="cpu", enable_model_summary=False, max_epochs=-1, **options)
    trainer.fit(module, lfp.CollocationDataModule(problem, seed=0), ckpt_path=path)
    return module


def shaken(n, axes, generator):
    model = lfp.LogDensity([3, 3, 2, 1], axes)
    model.initialise(PilotRun(springs(n)))
    model.pieces.data = 0.03 * normal((1, 2, *model.rate.shape), generator).float()
    return model


@pytest.mark.parametrize("axes", ["local", "principal"])
@pytest.mark.parametrize("noise", ["constant", "diagonal", "dense"])
def test_the_residual_is_that_of_autograd(axes, noise, generator):
    model, shape = shaken(5, axes, generator), (2, 4, 5)
    g = {
        "constant": normal((5, 2), generator).expand(*shape, 2),
        "diagonal": normal(shape, generator).diag_embed(),
        "dense": normal((*shape, 3), generator),
    }[noise]
    z, velocity = normal((2, *shape), generator)
    slices = Slices(torch.tensor([0.2, 0.7]).double(), z, velocity, g, normal(shape[:2], generator))
    for found, due in zip(model.residual(slices), relative_residual(model, slices), strict=True):
        torch.testing.assert_close(found, due.detach(), rtol=1e-3, atol=1e-3)


def test_any_coefficients_give_a_mass_of_1_and_samples_of_the_values(generator):
    now = shaken(2, "local", generator).snapshot(0.8)
    side = np.linspace(-5, 5, 401)
    grid = np.stack(np.meshgrid(side, side, indexing="ij"), -1)
    masses = now.pdf(grid) * (side[1] - side[0]) ** 2
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    x = now.sample(100_000, seed=0)
    for power in (1, 2, 3):
        due = (masses[..., None] * grid**power).sum((0, 1))
        assert (abs((x**power).mean(0) - due) < 4 * (x**power).std(0) / len(x) ** 0.5).all()


def test_a_map_with_flat_stretches_is_inverted(generator):
    shape, y = list(normal((3, 2000), generator)), 3 * normal((2000,), generator)
    torch.testing.assert_close(
        monotone.Monotone(monotone.inverse(y, shape), shape).y, y, rtol=0, atol=1e-6
    )


@pytest.fixture(scope="module")
def settled(tmp_path_factory):
    """Six springs, solved with no hint until they have settled."""
    folder = tmp_path_factory.mktemp("springs") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightning_fp.pipeline.tensorboard.drawn", lambda _: "not under test")
        trainer = QUIET | {"log_every_n_steps": 10}
        lfp.solve(springs(6, 3.0, 0.0), folder, accuracy=0.01, **BRIEF | {"trainer": trainer})
    return folder


def settled_log_pdf(x):
    def unscaled(x):
        return -(x**2 + x**4 / 4) / 0.36

    return unscaled(x) - np.log(integrate.quad(lambda x: np.exp(unscaled(x)), -5, 5)[0])


def test_strong_noise_in_six_dimensions_gets_a_log_density_and_says_why(settled):
    solution = lfp.load(settled)
    assert isinstance(solution.density, lfp.LogDensity) and solution.all_held
    assert solution.findings.steps("density") > 0 and solution.findings.error_bound is None
    page = (settled / "report.html").read_text(encoding="utf-8")
    assert "In a short trial" in page and "B(t) is left out" in page
    x = solution.sample(20_000, 3.0, seed=0)
    shortfalls = -np.expm1(settled_log_pdf(x).sum(1) - solution.log_pdf(x, 3.0))
    # The start is even, so it fades as exp(-2.7 t), to under 0.02 points.
    assert shortfalls.clip(0).mean() < solution.tv_bound(3.0) <= 0.01
    logged = EventAccumulator(str(next(settled.rglob("*tfevents*")).parent)).Reload()
    assert logged.Scalars("train/loss")


def test_its_queries_agree_with_the_closed_form(settled):
    solution = lfp.load(settled)

    def mean_of(function, low=-5):
        return integrate.quad(lambda x: function(x) * np.exp(settled_log_pdf(x)), low, 5)[0]

    assert solution.covariance(3.0) == pytest.approx(mean_of(np.square) * np.eye(6), abs=3e-3)
    assert solution.entropy(3.0) == pytest.approx(-6 * mean_of(settled_log_pdf), abs=0.02)
    x = np.linspace(-0.6, 0.6, 6)
    assert solution.score(x, 3.0)[0] == pytest.approx(-(2 * x + x**3) / 0.36, abs=0.08)
    result = solution.probability(lfp.Box([0.5], [None], [3]), 3.0, simulate=False)
    assert result.lower < mean_of(np.ones_like, 0.5) < result.upper < result.lower + 0.03


def test_four_times_as_many_values_of_the_residual_give_the_same_bound(settled, monkeypatch):
    model, pilot = lfp.load(settled).density, PilotRun(springs(6, 3.0, 0.0))
    means = []
    for windows in (model.windows, 4 * model.windows):
        monkeypatch.setattr(model, "windows", windows)
        *_, last = _shortfalls(model, pilot, 512, torch.Generator().manual_seed(0))
        means.append(float(last.mean()))
    assert means[0] == pytest.approx(means[1], rel=0.25)


@pytest.mark.parametrize("kind", ["degenerate", "state-dependent", "positive"])
def test_the_bound_covers_the_exact_error(kind, generator):
    system = exact(kind, 8, 0.5)
    density = {"model": lfp.LogDensity([5, 4, 3], particles=1536), "steps": 32}
    solution = lfp.solve(system.problem, density=density, tv_bound={"paths": 1024}, **BRIEF)
    x = system.draw(4000, 0.5, generator)
    logs = solution.log_pdf(x, 0.5) - system.log_pdf(x, 0.5).numpy()
    assert (-np.expm1(logs)).clip(0).mean() < solution.tv_bound(0.5) < 0.15


class Pushed(lfp.SDE):
    def drift(self, x, t):
        return -x + 4 * ((t > 0.25) & (t < 0.5))[..., None]

    def diffusion(self, x, t):
        return 0.5 * torch.eye(3)


def test_each_gaussian_of_a_start_is_followed_through_a_pulse():
    start = lfp.GaussianMixture([0.3, 0.7], [[-2.0] * 3, [1.0] * 3], [0.1 * np.eye(3)] * 2)
    problem = lfp.Problem(Pushed(), start, 1.0, breakpoints=[0.25, 0.5])
    model = fitted(problem, lfp.LogDensity([2, 1], particles=256), 64).model
    variance = 0.125 - 0.025 * np.exp(-2)
    means = start.means / np.e + 4 * (np.exp(-0.5) - np.exp(-0.75))
    true = lfp.GaussianMixture(start.weights, means, [variance * np.eye(3)] * 2)
    x = true.sample(2000, seed=0)
    assert np.abs(model.snapshot(1.0).log_pdf(x) - true.log_pdf(x)).mean() < 2e-3


def test_a_march_resumes_to_the_same_weights(tmp_path):
    def model():
        return lfp.LogDensity([3, 2, 1], particles=256)

    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    whole = fitted(springs(4), model(), 48, callbacks=[saver], enable_checkpointing=True)
    resumed = fitted(springs(4), model(), 48, ckpt_path=tmp_path / "step=32.ckpt")
    assert len(whole.model.pieces) > 1
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 40 and not trainer.ckpt_path:
            raise OSError("interrupted")


@pytest.mark.usefixtures("without_figures")
def test_a_run_to_an_accuracy_resumes_within_a_march(tmp_path):
    trainer = QUIET | {"callbacks": {"class_path": f"{__name__}.Interrupt"}}
    density = {"model": lfp.LogDensity([3, 2, 1], "local", 512)}
    settings = BRIEF | {"accuracy": 0.03, "density": density, "trainer": trainer}
    with pytest.raises(OSError, match="interrupted"):
        lfp.solve(springs(5), tmp_path, **settings)
    solution = lfp.solve(springs(5), tmp_path, resume=True, **settings)
    assert solution.all_held and not solution.findings.missed_accuracy
    assert solution.findings.steps("density") == solution.density.windows


def test_two_processes_share_the_particles(tmp_path):
    script = Path(__file__).parent.parent / "two_marches.py"
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=300)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first["particles"] == second["particles"] == 512 and first["sum"] != second["sum"]
    assert first["log_pdf"] == second["log_pdf"]
    alone = fitted(springs(4), lfp.LogDensity([3, 2, 1], particles=1024), 32).model
    assert first["log_pdf"] == pytest.approx(alone.snapshot(1.0).log_pdf([0.4] * 4)[0], abs=5e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"parents": [3, 5]}, "must not rise"), ({"parents": [3]}, "2 to 6"), ({"axes": "x"}, "axes")],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.LogDensity(**arguments)


def test_too_few_steps_and_one_dimension_are_refused():
    with pytest.raises(lfp.InputError, match="at least 8"):
        fitted(springs(2), lfp.LogDensity(), 3)
    with pytest.raises(lfp.InputError, match="two dimensions"):
        fitted(springs(1), lfp.LogDensity(), 32)
