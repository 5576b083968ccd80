"""A family's definition, its training and its queries."""

import gc
import math
import pickle

import numpy as np
import pytest
import torch
import yaml
from conftest import SAVED_RUNS
from family_systems import (
    CoxIngersollRoss,
    VanDerPol,
    exact_transition,
    van_der_pol,
)
from lightning.pytorch import Callback

import lightning_fp as lfp
from lightning_fp.bounds.transition_errors import log_ratios
from lightning_fp.cli import main
from lightning_fp.models.family_density import FamilyDensity
from lightning_fp.numerics.traced import Traced
from lightning_fp.simulation.member_frames import Linearisation

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.errors.BoundWarning")
MEMBER = {"start": 0.6, "rate": 1.2, "level": 0.9, "sigma": 0.5}
LINE = lfp.Box([-1], [1])


@pytest.fixture(scope="module")
def rates():
    return lfp.load(SAVED_RUNS / "family")


def untrained(family):
    torch.manual_seed(0)
    model = FamilyDensity()
    model.build(Linearisation.suited_to(family.scope, family.dynamics))
    return model


def test_a_saved_family_has_the_exact_density_and_a_bound_that_covers_it(rates):
    for t in (0.01, 0.5):
        true = exact_transition(t, **MEMBER)
        x = true.rvs(20_000, random_state=0)
        gaps = rates.log_pdf(x, t, **MEMBER) - true.logpdf(x)
        assert np.sqrt(np.mean(gaps**2)) < 0.01
    assert (-np.expm1(gaps)).clip(0).mean() < rates.tv_bound(0.5, paths=4096, **MEMBER) < 0.01
    result = rates.probability(lfp.Box([1], [None]), 0.5, paths=4096, **MEMBER)
    assert result.lower < true.sf(1) < result.upper < result.lower + 0.02
    assert rates.sample(40_000, 0.5, seed=0, **MEMBER).mean() == pytest.approx(
        true.mean(), abs=5e-3
    )


def test_the_log_density_is_differentiable_in_everything(rates):
    def log_pdf(x, t, start, rate, sigma):
        return rates.log_pdf(x, t, start=start, rate=rate, level=1.0, sigma=sigma)

    values = [0.7, 1.2], [0.2, 0.4], [0.8, 1.0], 1.1, [0.3, 0.5]
    inputs = [torch.tensor(one, dtype=torch.float64, requires_grad=True) for one in values]
    assert torch.autograd.gradcheck(log_pdf, inputs)


def test_batches_broadcast_and_a_copy_answers_alike(rates):
    x, rate = np.array([0.5, 0.7, -1.0]), np.array([[0.6], [1.4]])
    whole = rates.log_pdf(x, 0.3, **MEMBER | {"rate": rate})
    assert whole.shape == (2, 3) and np.isneginf(whole[:, 2]).all()
    again = pickle.loads(pickle.dumps(rates))
    assert whole[1] == pytest.approx(again.log_pdf(x, 0.3, **MEMBER | {"rate": 1.4}))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rate": 3.0}, "rate is 3, outside"),
        ({"start": 9.0}, "the start's x is 9"),
        ({"t": 0.6}, "horizon"),
        ({"t": 0.0}, "above 0"),
        ({"speed": 1.0}, "no parameter speed"),
        ({"sigma": math.nan}, "missing value"),
    ],
)
def test_a_query_outside_the_family_is_refused(rates, change, cause):
    with pytest.raises(lfp.InputError, match=cause):
        rates.log_pdf([1.0], **{"t": 0.3} | MEMBER | change)


def test_reversed_paths_find_the_error_of_a_spoiled_density(rates):
    model, true = FamilyDensity.restored(rates.density.export()), exact_transition(0.5, **MEMBER)
    # This shifts and narrows all components together.
    model.requires_grad_(False).last.bias.view(3, -1)[1:, -1] += 0.03
    x = torch.tensor(true.ppf([1e-4, 0.2, 0.8, 1 - 1e-4]))[:, None]
    members, t = torch.tensor([[*MEMBER.values()]] * 4).double(), 0.5 + 0 * x[:, 0]
    due = true.logpdf(x[:, 0]) - model.log_density(members, t, x[:, None])[:, 0].numpy()
    many = (one.repeat_interleave(100, 0) for one in (members, t, x))
    found = log_ratios(model, *many, seed=0).exp().view(4, -1).mean(1).log()
    assert np.abs(due).max() > 0.3
    assert found.numpy() == pytest.approx(due, rel=0.15, abs=0.01)


class Written(lfp.SDE):
    """Its constructor checks and changes its arguments, and keeps none under its own name."""

    sde_type = "stratonovich"

    def __init__(self, speed, scale, floor=0.5):
        self._table = torch.tensor([2 * speed, scale]) / 2
        self._floor = floor

    def drift(self, x, t):
        return -self._table[0] * x + torch.zeros_like(t)[..., None]

    def diffusion(self, x, t):
        return self._table[1] * (self._floor + x**2)


def test_a_class_for_plain_numbers_gives_its_values_for_batches():
    family = lfp.Family(Written(1.0, 0.2, floor=2.0), {"scale": (0.1, 0.4)}, LINE, 0.1)
    x, size = torch.tensor([[0.5], [-1.0]]).double(), torch.tensor([[0.1], [0.3]]).double()
    noise = size / 2 * (2 + x**2)
    torch.testing.assert_close(family.dynamics.diffusion(x, size)[..., 0], noise)
    torch.testing.assert_close(family.dynamics.drift(x, size), -x + noise * size * x / 2)


class InPlace(VanDerPol):
    """It writes into float32 tensors."""

    def drift(self, x, t):
        out = torch.zeros(x.shape)
        out[..., :1] = x[..., 1:]
        out[..., -1] = self.mu * (1 - x[..., 0] ** 2) * x[..., 1]
        out[..., 1] -= x[..., 0]
        return out

    def diffusion(self, x, t):
        noise = torch.zeros(2, 1)
        noise[1, 0] = self.sigma
        return noise


class Layer(torch.nn.Module, VanDerPol):
    """It has a float32 buffer."""

    def __init__(self, mu=1.0, sigma=0.5):
        super().__init__()
        self.mu, self.sigma = mu, sigma
        self.register_buffer("same", torch.eye(2))

    def drift(self, x, t):
        return super().drift(x @ self.same, t)

    def diffusion(self, x, t):
        return torch.full((2, 1), fill_value=self.sigma) * self.same[:, 1:]


@pytest.mark.parametrize("kind", [InPlace, Layer])
def test_another_way_of_writing_gives_the_same_values_and_slopes_in_float64(kind):
    usual = van_der_pol(0.5)
    other = lfp.Family(kind(), usual.ranges, usual.starts, 0.5)
    members = usual.scope.draw(5, torch.Generator().manual_seed(0)).requires_grad_()

    def found(family):
        parts = family.dynamics.drift, family.dynamics.diffusion
        values = torch.cat([part(*usual.scope.split(members)).flatten() for part in parts])
        return values, torch.autograd.grad(values.square().sum(), members)[0]

    torch.testing.assert_close(found(other), found(usual), rtol=1e-12, atol=1e-12)


class Friction(CoxIngersollRoss):
    def drift(self, x, t):
        return -self.rate * (x - 1.7).sign()


def test_a_drift_that_jumps_is_refused_before_training():
    family = lfp.Family(Friction(), {"rate": (0.5, 1)}, lfp.Box([1], [4]), 0.1)
    with pytest.raises(lfp.InputError, match="the drift jumps"):
        lfp.solve(family, density={"steps": 1})


def test_a_column_of_steps_is_not_paired_with_every_state(rates):
    x, t = np.array([[0.5], [0.7], [0.9]]), np.array([[0.1], [0.2], [0.3]])
    with pytest.raises(lfp.InputError, match="every step with every state"):
        rates.log_pdf(x, t, **MEMBER)
    pairs = rates.log_pdf(x[None], t, **MEMBER)
    assert pairs.diagonal() == pytest.approx(rates.log_pdf(x, t[:, 0], **MEMBER))
    assert rates.log_pdf([], 0.1, **MEMBER | {"start": []}).shape == (0,)


class Walled(CoxIngersollRoss):
    """Its wall is derived from a parameter, and acts only beyond the box of starts."""

    def __init__(self, rate=1.0):
        super().__init__(float(rate))
        self.wall = 10 * rate

    def drift(self, x, t):
        return super().drift(x, t) - self.wall * (x - 2).relu()


class Seasonal(CoxIngersollRoss):
    def drift(self, x, t):
        return super().drift(x, t) + (t > 100)[..., None]


class WithMath(CoxIngersollRoss):
    def diffusion(self, x, t):
        return math.sqrt(self.sigma) * x.sqrt()


class WithNumPy(CoxIngersollRoss):
    def diffusion(self, x, t):
        return np.sqrt(self.sigma) * x.sqrt()


def test_a_constructor_that_checks_its_numbers_with_numpy_is_passed_by():
    family = lfp.Family(lfp.OscillatorRing(), {"damping": (0, 1)}, lfp.Box([0, 0], [1, 1]), 0.5)
    x, damping = torch.tensor([[0.0, 2.0]]).double(), torch.tensor([[0.25]]).double()
    assert family.dynamics.drift(x, damping).tolist() == [[2, -0.5]]


def changed():
    (sde := CoxIngersollRoss()).level = 2.0
    return sde


@pytest.mark.parametrize(
    ("make", "ranges", "cause"),
    [
        (Seasonal, {"rate": (1, 2)}, "depends on t"),
        (WithMath, {"sigma": (0.1, 0.2)}, "cannot take its parameters in batches"),
        (WithNumPy, {"sigma": (0.1, 0.2)}, "cannot take its parameters in batches"),
        (Walled, {"rate": (1, 2)}, "cannot take its parameters in batches"),
        (changed, {"rate": (1, 2)}, "changed after it was made"),
        (CoxIngersollRoss, {"kappa": (1, 2)}, "no argument 'kappa'"),
        (CoxIngersollRoss, {"rate": (2, 1)}, "least, largest"),
    ],
)
def test_what_cannot_be_a_family_is_refused_with_the_reason(make, ranges, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.Family(make(), ranges, lfp.Box([0.5], [2]), 0.5, positive=[0])


def test_a_family_without_a_density_is_refused():
    family = lfp.Family(VanDerPol(sigma=0.0), {"mu": (1, 2)}, lfp.Box([0, 0], [1, 1]), 0.5)
    with pytest.raises(lfp.InputError, match="does not spread"):
        untrained(family)


def test_a_file_cannot_name_an_operator_that_reads_files():
    with pytest.raises(lfp.InputError, match="cannot be part"):
        Traced([{"name": "from_file.default", "given": ["x"], "named": {}}], 3)


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 120 and not trainer.ckpt_path:
            raise OSError("interrupted")


def test_a_config_trains_resumes_and_opens_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("lightning_fp.training.family_pinn._BANK_MEMBERS", 1024)
    monkeypatch.setattr("lightning_fp.training.family_pinn._WHOLE_CHECK", (32, 8))
    family = van_der_pol(0.5)
    config = {
        "family": family.described() | {"names": ["<b>x</b>", "$v$"]},
        "density": {"steps": 200, "components": 4},
        "data": {"slices": 128, "steps_per_epoch": 100},
        "trainer": {"callbacks": {"class_path": f"{__name__}.Interrupt"}},
    }
    (path := tmp_path / "family.yaml").write_text(yaml.safe_dump(config))
    command = ["run", str(path), f"--out={tmp_path / 'run'}"]
    assert main(command) == 1 and main([*command, "--resume"]) == 0
    assert "That member's own paths bound it" in capsys.readouterr().out
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "Where the error is largest" in page and "<b>x" not in page and "skipped" not in page
    assert list((tmp_path / "run/density").glob("*tfevents*"))
    solution = lfp.load(tmp_path / "run")
    assert solution.findings.errors.mean() < 0.01
    # Against a plain simulation, by Euler's rule in short steps.
    x, generator = torch.tensor([1.0, 1.0]).repeat(20_000, 1), torch.Generator().manual_seed(0)
    for _ in range(250):
        x = x + VanDerPol(1.2).drift(x, None) / 500
        x[:, 1] += 0.7 * torch.randn(len(x), generator=generator) / 500**0.5
    member = {"start": [1, 1], "mu": 1.2, "sigma": 0.7, "paths": 2048}
    result = solution.probability(lfp.Box([1.3, 0.2], [None, None]), 0.5, **member)
    counted = ((x[:, 0] > 1.3) & (x[:, 1] > 0.2)).double().mean()
    # Three of the count's own standard errors.
    assert result.lower - 0.011 < counted < result.upper + 0.011 < result.lower + 0.1


def test_a_shipped_sde_ranges_over_its_noise():
    family = lfp.Family(lfp.OscillatorRing(), {"noise": (0.2, 0.6)}, lfp.Box([-2, -2], [2, 2]), 0.5)
    noise = family.dynamics.diffusion(torch.zeros(1, 2).double(), torch.tensor([[0.25]]).double())
    assert noise.tolist() == [[[0.0], [0.25]]]


def test_the_traced_sde_leaves_no_garbage_that_could_pile_up(rates):
    x, rows = torch.ones(4, 1).double(), torch.ones(4, 3).double()
    rates.density.linearisation.dynamics.drift(x, rows)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        rates.density.linearisation.dynamics.drift(x, rows)
        gc.collect()
        assert not any(isinstance(one, torch.Tensor) for one in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
