"""The paper's methods as whole runs, and a plain network as a solution."""

import numpy as np
import pytest
import torch
import yaml
from conftest import SAVED_RUNS
from lightning.pytorch.callbacks import LambdaCallback, Timer
from systems import TINY, as_flags, ou_density, pilot_of, shaken, stock_trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lightning_fp as lfp
from lightning_fp.checks.witness import Budget, Claim, witness
from lightning_fp.cli import main
from lightning_fp.models.mlp_density import NetworkDensity
from lightning_fp.models.operator import differenced, transport
from lightning_fp.pipeline.folder import RunFolder
from lightning_fp.pipeline.settings import Settings
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices
from lightning_fp.storage.configs import config_folder, shipped_cases

SHORT = {**TINY, "density": {"steps": 10}, "error": {"steps": 3}, "witness": {"paths": 512}}
SHORT["data"] = {key: value for key, value in TINY["data"].items() if key != "proposal"}


@pytest.fixture(scope="module")
def network():
    return lfp.load(SAVED_RUNS / "network")


def test_a_recipe_has_the_papers_settings_and_none_of_the_cases_own():
    plan = Settings("j2_diffusion", recipe="paper-printed").plan()
    model = plan.density.model
    assert (type(model), model.components, model.factor) == (lfp.MixtureDensity, 11, "covariance")
    assert (plan.density.steps, plan.error["steps"], plan.error["batch_share"]) == (40000, 20000, 1)
    assert plan.error["optimisation"].clip == 1 and plan.data.shape.points > 1
    own = Settings("kepler_equinoctial", recipe="paper-uniform", paper_batches=True).plan()
    assert (own.data.shape.slices, own.data.shape.points, own.data.pool.share) == (4000, 1, 0)
    assert own.density.model.components == 5
    assert Settings("j2_low_thrust", recipe="paper-no-encoder").plan().density.model.exact_start
    assert all(
        (config_folder() / f"paper/cases/{case}.yaml").exists()
        for case in shipped_cases().keys() - {"halo", "lorenz96", "oscillator_ring"}
    )
    timed = Settings("ou_1d", {"max_time": "10min"}, recipe="paper").plan()
    assert not timed.stopping["density"]
    assert Timer(timed.trainers["error"]["max_time"]).time_remaining() == 270
    for seconds in (1, 20, 221, 223, 8000, 4e7):
        given = Settings("ou_1d", {"max_time": seconds}, recipe="paper").values.trainer.max_time
        assert Timer(given).time_remaining() == pytest.approx(0.45 * seconds, abs=1)
    with pytest.raises(lfp.InputError, match="to no accuracy"):
        lfp.solve("ou_1d", recipe="paper", accuracy=0.01)
    with pytest.raises(lfp.InputError, match="not one of paper, "):
        lfp.solve("ou_1d", recipe="mlp")


@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
@pytest.mark.parametrize("recipe", ["paper-uniform", "paper-no-encoder"])
def test_a_recipe_trains_both_networks(recipe):
    solution = lfp.solve("ou_1d", recipe=recipe, **SHORT)
    assert solution.findings.steps("error") == 3 and not solution.findings.skipped
    assert len(solution.findings.audit.error_of_error) == 3 and solution.tv_bound_held


def test_a_stages_config_gives_a_whole_run_of_a_plain_network(tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_fp.checks.measures._MASS_SAMPLES", 256)
    monkeypatch.setattr("lightning_fp.reporting.outcome._FIGURE_CELLS", 2)
    monkeypatch.setitem(lfp.Solution.probability.__kwdefaults__, "samples", 20_000)
    flags = [f"--config={config_folder()}/paper/mlp.yaml", f"--out={tmp_path}", *as_flags(SHORT)]
    assert main(["run", "j2_diffusion", *flags, "--density.model.network.width=8"]) == 0
    solution = lfp.load(tmp_path)
    assert isinstance(solution.density, lfp.MLPDensity) and not solution.findings.skipped
    assert "A figure was skipped" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    saved = yaml.safe_load((tmp_path / "config.yaml").read_text(encoding="utf-8"))
    assert saved["error"]["model"]["class_path"] == "lightning_fp.DirectError"


def test_the_papers_plain_network_starts_with_the_mass_of_a_density(generator):
    model = Settings("j2_diffusion", recipe="paper-mlp").plan().density.model
    model.initialise(pilot := pilot_of("j2_diffusion"))
    model.locate(pilot)
    _, weights = NetworkDensity(model, 5000.0).weighted(pilot.domain, 4000, generator)
    assert float(weights.sum()) == pytest.approx(1, rel=0.2)


def test_a_plain_network_is_within_its_bound_of_the_closed_form(network):
    x = np.linspace(-6, 6, 2001)
    for t in (0.0, 0.77, 2.0):
        true = ou_density(t)
        error = np.abs(network.pdf(x, t) - true.pdf(x)).max()
        assert error < min(network.error_bound(t), 0.02 * true.pdf(x).max())
        value, program = true.cdf(1) - true.cdf(0), network.linear_program(lfp.Box([0], [1]), t)
        result = network.probability(lfp.Box([0], [1]), t, samples=20_000, simulate=False)
        for found in (program, result):
            assert found.lower < value < found.upper < found.lower + 0.06
    assert network.pdf([7], 1) == 0 and network.all_held


@pytest.mark.parametrize(
    "query",
    [
        lambda one: one.sample(5, 1),
        lambda one: one.mixture(1),
        lambda one: one.mean(1),
        lambda one: one.probability(lfp.Box([3], [4]), 1, relative_error=0.1),
        lambda one: one.first_passage(lfp.Box([3], [4]), problem=lfp.load_problem("ou_1d")),
    ],
)
def test_queries_that_need_a_mixture_say_so(network, query):
    with pytest.raises(lfp.InputError, match="needs a Gaussian mixture"):
        query(network)


@pytest.mark.parametrize("activation", ["softplus", "silu", "tanh", "sin"])
def test_cell_bounds_enclose_a_network_and_close_in_on_it(activation, generator):
    pilot = pilot_of("j2_diffusion")
    model = shaken(lfp.MLPDensity(network=lfp.MLP(16, 3, activation)), pilot, 0.3)
    model.locate(pilot)
    density = NetworkDensity(model, 5000.0)
    centres = density.outline.draw(60, generator)
    for size in (1.0, 0.1, 1e-4):
        box = centres + size * torch.tensor([-1.0, 1.0])[:, None, None] * centres.std(0)
        least, most = density.range_in(*box)
        shares = (1.4 * torch.rand(500, 60, 4, generator=generator).double() - 0.2).clamp(0, 1)
        values = model.log_density(
            torch.tensor([5000.0]).double(), box[0].lerp(box[1], shares).view(1, -1, 4)
        )
        low, high = values.detach().exp().view(500, 60).aminmax(dim=0)
        assert (least <= low).all() and (high <= most).all()
    assert ((most - least) / (high - low)).median() < 1.2


def test_the_witness_refutes_a_networks_bound_on_other_dynamics(network, monkeypatch):
    true, model = lfp.load_problem("ou_1d"), network.density
    monkeypatch.setattr("lightning_fp.checks.witness._SAMPLES_IN_A_BOX", 1024)
    claims = [Claim("B(t)", network.findings.error_bound, lambda x, _: x)]
    for sde, agrees in ((true.sde, True), (lfp.PolynomialSDE([0.3, -0.2], 0.63), False)):
        pilot = PilotRun(lfp.Problem(sde, true.initial, 2.0))
        assert witness(model.snapshot, claims, pilot, Budget(0, paths=8192), 0).agrees == agrees


def test_the_mixture_baseline_starts_without_a_hole_at_its_peak():
    problem = lfp.load_problem("kepler_equinoctial")
    baseline, peak = lfp.PropagatedMixture(problem, (10,), 30_000), problem.initial.mean
    assert baseline.pdf(peak, 0) == pytest.approx(problem.initial.pdf(peak), rel=0.12)


def test_mixed_points_are_half_on_the_mass(generator):
    pilot = pilot_of("j2_diffusion")
    shares = []
    for proposal in (lfp.UniformProposal(), lfp.MixedProposal()):
        _, time, x = proposal.source(pilot, generator)(1, 8, 500, 10, generator)
        shares.append(float((pilot.frame.encode(time, x).norm(dim=-1) < 4).double().mean()))
    assert shares[0] < 0.03 and shares[1] == pytest.approx(0.5, abs=0.05)


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_the_scripts_settings_train_with_a_beta_that_is_logged_and_kept(tmp_path):
    flags = ["--recipe=paper", *as_flags(SHORT), "--trainer.log_every_n_steps=1"]
    assert main(["run", "j2_diffusion", *flags, f"--out={tmp_path}"]) == 0
    saved = {stage: torch.load(tmp_path / stage / "last.ckpt") for stage in ("density", "error")}
    beta = saved["density"]["callbacks"]["ContinuationCallback"]["beta"]
    logged = EventAccumulator(str(tmp_path / "density")).Reload().Scalars("train/beta")
    assert beta == 1 and [one.value for one in logged[:5]] == pytest.approx([0.2, 0.4, 0.6, 0.8, 1])
    assert saved["error"]["state_dict"]["model.scale"] == pytest.approx(0.02 / (2 * np.pi) ** 2)


def test_beta_scales_all_but_the_time_derivative(generator):
    pilot = pilot_of("cubic_1d")
    model, time = shaken(lfp.MixtureDensity(3), pilot), torch.tensor([0.7]).double()
    slices = pilot.training_slices(
        model.frame, time, model.draw(time, 20, generator), anywhere=False
    )
    still, part, whole = (model.residual(slices.slowed(beta))[1].detach() for beta in (0, 0.3, 1))
    later, earlier = (model(slices.time + step, slices.points).detach() for step in (1e-5, -1e-5))
    assert still == pytest.approx((later - earlier) / 2e-5, abs=1e-4)
    assert part == pytest.approx(still + 0.3 * (whole - still))


def test_beta_rises_though_the_loss_stays_above_its_least():
    continuation = lfp.ContinuationCallback(0.25, patience=2)
    continuation.least, module = -1.0, lfp.DensityPINN(lfp.MixtureDensity(2))
    data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), points=8)
    stop = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: setattr(
            trainer, "should_stop", trainer.global_step == 6
        )
    )
    stock_trainer(callbacks=[continuation, stop], max_steps=1000).fit(module, data)
    assert module.beta == continuation.state_dict()["beta"] == pytest.approx(0.75, abs=0.01)


def test_a_travelling_start_follows_the_mean_for_eighty_deviations():
    model = Settings("kepler_equinoctial", recipe="paper").plan().density.model
    model.initialise(pilot := pilot_of("kepler_equinoctial"))
    start = pilot.problem.initial
    # The mean longitude advances at Kepler's mean motion.
    advance = (3.9859e14 / start.mean[0] ** 3) ** 0.5 * pilot.problem.horizon
    offsets = (model.mixture(pilot.problem.horizon).means - start.mean)[:, 5] - advance
    assert np.abs(offsets).max() < advance / 10


@pytest.mark.parametrize("columns", [0, 2])
def test_differences_give_the_operator_that_autograd_gives(columns, generator):
    def function(tau, z):
        return (z.square().sum(-1) / -8).exp() * (3 * tau[:, None] + z[..., 0]).sin()

    shapes = (5,), (5, 7, 3), (5, 7, 3), (5, 7, 3, columns), (5, 7)
    slices = Slices(*(torch.randn(shape, generator=generator) for shape in shapes))
    for one in (slices, slices.slowed(0)):
        exact = transport(function, one)[:2]
        for ours, theirs in zip(differenced(function, one, 0.03), exact, strict=True):
            assert (ours - theirs).abs().max() < 5e-3 * theirs.abs().max()


def test_a_run_that_began_without_the_scripts_settings_resumes_without_them(tmp_path):
    held = yaml.safe_load(Settings("kepler_equinoctial", recipe="paper-printed").plan().config)
    del held["marching"]
    for stage in ("density", "error"):
        del held[stage]["optimisation"]["init_args"]["continuation"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(held), encoding="utf-8")
    earlier = (folder := RunFolder(tmp_path)).earlier_training()
    plan = Settings("kepler_equinoctial", earlier=earlier, recipe="paper").plan()
    folder.check(plan.config, resume=True)
    assert plan.density.model.components == 5 and not plan.error["optimisation"].continuation


def test_a_plain_network_that_starts_travelling_is_the_same_along_the_mean():
    model = Settings("kepler_equinoctial", recipe="paper-mlp").plan().density.model
    model.initialise(pilot := pilot_of("kepler_equinoctial"))
    model.network.layers[0].register_forward_hook(lambda *call: seen.append(call[-1].detach()))
    seen, ends = [], pilot.times[[0, -1]]
    model.log_density(ends, pilot.frame.at(ends)[0][:, None])
    # Only its own weights on time are left, which are under 3, over a span of 2.
    assert (seen[0][1] - seen[0][0]).abs().max() < 6.1
