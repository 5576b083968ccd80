import copy
import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback
from systems import TINY, Operations, ou_density, pilot_of, stock_trainer

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.pipeline.run import Run
from lightning_fp.pipeline.settings import Settings

TESTS = Path(__file__).parents[1]
CLUSTERS = {
    "by hand": lambda rank: {"NODE_RANK": rank},
    "SLURM": lambda rank: {
        **dict.fromkeys(["SLURM_PROCID", "SLURM_NODEID"], rank),
        **{"SLURM_NTASKS": 2, "SLURM_LOCALID": 0, "SLURM_JOB_NAME": "test", "SLURM_JOB_ID": 1},
        "SLURM_NTASKS_PER_NODE": 1,
    },
}
# Each reads a value on the host, or makes a shape depend on one.
SYNCHRONISING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors"}


@pytest.mark.parametrize("cluster", CLUSTERS)
def test_two_nodes_draw_other_points_and_agree_on_one_run(cluster, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free.getsockname()[1]}
    nodes = [
        subprocess.Popen(
            [sys.executable, TESTS / "one_rank.py", tmp_path / str(rank)],
            env=os.environ | {k: str(v) for k, v in (meeting | CLUSTERS[cluster](rank)).items()},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        first, second = (json.loads(n.communicate(timeout=300)[0].splitlines()[-1]) for n in nodes)
    finally:
        for node in nodes:
            node.kill()
    assert first["density"] != second["density"] and first["error"] != second["error"]
    assert first["result"] == second["result"]
    assert first["logged"] == second["logged"] == pytest.approx(first["judged"], rel=1e-4)
    assert lfp.load(tmp_path / "0").tv_bound(1) == first["result"][1] < 0.15
    assert not (tmp_path / "1").exists()


class StepWatcher(Callback):
    """Watches the third step, after the optimiser has set itself up."""

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == 2:
            self.batch, self.seen = batch, Operations().__enter__()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if index == 2:
            self.seen.__exit__(None, None, None)


@pytest.mark.parametrize("case", ["ou_1d", "kepler_equinoctial"])
def test_a_step_stays_on_its_device_and_never_waits_for_it(case):
    """Tensors on the meta device have no values to read, and do not mix with the CPU's."""
    data = lfp.CollocationDataModule(
        pilot_of(case).problem, lfp.CloudProposal(64), points=20, initial_points=40
    )
    data.pilot, density = pilot_of(case), lfp.DensityPINN(lfp.MixtureDensity(3))
    for make in (lambda: density, lambda: lfp.ErrorPINN(density)):
        module, watcher = make(), StepWatcher()
        stock_trainer(max_steps=3, callbacks=[watcher]).fit(module, data)
        assert "mm" in watcher.seen.names and not watcher.seen.names & SYNCHRONISING
        moved = copy.deepcopy(module).to("meta")
        moved.loss_of(watcher.batch.to("meta"))[0].backward()
        assert all(weight.grad.is_meta for weight in moved.model.parameters())


def test_rounded_matrix_products_are_refused():
    torch.set_float32_matmul_precision("medium")
    try:
        with pytest.raises(lfp.InputError, match="reduced precision"):
            lfp.solve("ou_1d", **TINY)
    finally:
        torch.set_float32_matmul_precision("highest")


class Draws(Callback):
    """Notes at each step a global random number, and whether a GPU would round."""

    def __init__(self):
        self.numbers, self.rounding = {}, set()

    def on_before_backward(self, trainer, module, loss):
        self.numbers[trainer.global_step] = float(torch.rand(()))
        self.rounding.add(torch.backends.cuda.matmul.allow_tf32)


def fitted(steps, checkpoint=None):
    problem, proposal = pilot_of("ou_1d").problem, lfp.CloudProposal(64)
    data = lfp.CollocationDataModule(problem, proposal, points=20, steps_per_epoch=2, seed=0)
    data.pilot = pilot_of("ou_1d")
    trainer = stock_trainer(max_steps=steps, callbacks=[draws := Draws()])
    trainer.fit(lfp.DensityPINN(lfp.MixtureDensity(3)), data, ckpt_path=checkpoint)
    return trainer, draws


def test_a_gpus_tf32_is_off_during_a_training_and_on_again_after_it():
    """This is the state in which TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1 starts torch."""
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        Run(Settings("ou_1d").plan(), None)
        assert fitted(1)[1].rounding == {False}
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_resumed_training_draws_the_same_numbers_on_the_cpu_and_the_device(tmp_path, monkeypatch):
    device = mock.Mock(**{"get_rng_state.return_value": "the caller's"})
    monkeypatch.setattr(torch, "get_device_module", lambda _: device)
    whole = fitted(4)[1].numbers
    seeds = device.manual_seed.call_args_list[:]
    fitted(2)[0].save_checkpoint(tmp_path / "half.ckpt")
    device.reset_mock()
    resumed = fitted(4, tmp_path / "half.ckpt")[1].numbers
    assert resumed == {2: whole[2], 3: whole[3]} and len(set(whole.values())) == 4
    assert device.manual_seed.call_args_list == seeds[2:] != seeds[:2]
    device.set_rng_state.assert_called_once_with("the caller's", torch.device("cpu"))


def test_fit_takes_the_cpu_on_a_mac(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for name in ("pytorch", "fabric"):
        accelerator = f"lightning.{name}.accelerators.MPSAccelerator"
        monkeypatch.setattr(f"{accelerator}.is_available", staticmethod(lambda: True))
    config = str(TESTS.parent / "configs/stages/density.yaml")
    assert main(["fit", "--config", config, "--case=ou_1d", "--trainer.max_steps=1"]) == 0


class Elsewhere(torch.Tensor):
    """Has values, and like a GPU's tensor works with no other until it is moved."""

    is_cpu = False

    def cpu(self):
        with torch._C.DisableTorchFunctionSubclass():
            return self.clone()

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if any(type(one) is torch.Tensor for one in args):
            raise RuntimeError("Expected all tensors to be on the same device")
        return super().__torch_function__(func, types, args, kwargs)

    def __deepcopy__(self, memo):
        return self.clone()


def test_an_sdes_tensors_are_copied_to_the_cpu_or_the_error_says_how():
    rate = torch.tensor([-2.0]).as_subclass(Elsewhere)

    class Holding(lfp.SDE):
        def __init__(self):
            self.rate, self.more = rate, {"offsets": [rate]}

        def drift(self, x, t):
            return x * self.rate + self.more["offsets"][0]

    class Reaching(lfp.SDE):
        def drift(self, x, t):
            return x * rate

    start, x = lfp.Gaussian([1], [0.04]), torch.tensor([[3.0]], dtype=torch.float64)
    assert lfp.Problem(Holding(), start, 1.0).sde.drift(x, x[0]).item() == -8
    with pytest.raises(lfp.InputError, match="evaluated on the CPU"):
        lfp.Problem(Reaching(), start, 1.0)


def test_the_multi_gpu_config_adds_to_a_case():
    overlay = str(TESTS.parent / "configs/devices/multi_gpu.yaml")
    settings = Settings("kepler_equinoctial", flags=["--trainer.num_nodes=4"], overlays=[overlay])
    assert (settings.values.trainer.accelerator, settings.values.trainer.num_nodes) == ("cuda", 4)
    assert (settings.make("density").model.components, settings.values.density.steps) == (96, 2500)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("case", ["ou_1d", "j2_diffusion"])
def test_a_run_on_a_gpu_is_accurate_and_opens_on_the_cpu(case, tmp_path):
    lfp.solve(case, tmp_path, trainer={"accelerator": "cuda"})
    solution = lfp.load(tmp_path)
    assert solution.error_bound_held and max(solution.findings.measures.tv) < 0.003
    if case == "ou_1d":
        assert abs(solution.pdf(0.5, 1)[0] - ou_density(1).pdf(0.5)) < solution.error_bound(1)


@pytest.mark.parametrize("strategy", ["ddp_fork", "ddp_notebook", "ddp_spawn"])
def test_processes_that_end_with_each_stage_are_refused_before_training(strategy, tmp_path):
    with pytest.raises(lfp.InputError, match="devices=1"):
        lfp.solve("ou_1d", tmp_path / "run", trainer={"devices": 2, "strategy": strategy})
    assert not (tmp_path / "run").exists()
