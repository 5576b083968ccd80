import multiprocessing
import os
import resource
import signal
import sys

import pytest
from lightning.pytorch import Callback
from systems import TINY, as_flags

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.storage.formats import read_tensors


class Mishap(Callback):
    def __init__(self, stage: str, step: int, kind: str):
        self.moment, self.kind = (stage, step), kind

    def on_train_batch_end(self, trainer, module, *_):
        if (module.stage, trainer.global_step) != self.moment:
            return
        if self.kind == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        elif self.kind == "killed while saving":
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        else:
            os.kill(os.getpid(), getattr(signal, self.kind))


def arguments(folder):
    steps = ["--density.steps=30", "--error.steps=30"]
    return ["run", "ou_1d", f"--out={folder}", "--resume", *as_flags(TINY), *steps]


def exit_code(folder, **mishap):
    callback = {"class_path": f"{__name__}.Mishap", "init_args": mishap}
    flags = [*arguments(folder), f"--trainer.callbacks={callback}"]

    def run():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.argv[1:] = flags
        sys.exit(main())

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.join(200)
    return process.exitcode


@pytest.mark.usefixtures("without_figures")
def test_a_run_survives_every_mishap_and_ends_as_if_there_had_been_none(tmp_path, capfd):
    folder = tmp_path / "troubled"
    for stage, step, kind, code, saved in [
        ("density", 13, "SIGINT", 130, 10),
        ("density", 24, "SIGTERM", 143, 24),
        ("error", 7, "SIGTERM", 143, 7),
        ("error", 15, "full disk", 1, 10),
        ("error", 22, "killed while saving", -signal.SIGKILL, 20),
    ]:
        assert exit_code(folder, stage=stage, step=step, kind=kind) == code
        assert read_tensors(folder / stage / "last.ckpt")["global_step"] == saved
        with pytest.raises(lfp.InputError, match="unfinished"):
            lfp.load(folder)
    complaints = capfd.readouterr().err
    assert complaints.count("--resume continues") == 4 and "Traceback" not in complaints
    assert list(folder.rglob("*partial"))
    assert main(arguments(folder)) == 0
    assert not list(folder.rglob("*partial"))
    with pytest.warns(lfp.BoundWarning):
        steps = {"density": {**TINY["density"], "steps": 30}, "error": {"steps": 30}}
        whole = lfp.solve("ou_1d", **{**TINY, **steps}).findings
    resumed = lfp.load(folder).findings
    assert (resumed.error_bound, resumed.tv_bound) == (whole.error_bound, whole.tv_bound)
    assert resumed.losses == whole.losses


class KilledWhileBounding(Callback):
    def on_train_end(self, trainer, module):
        if module.stage == "error":
            os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.parametrize(
    ("callback", "stage", "step"),
    [
        (
            {
                "class_path": "Mishap",
                "init_args": {"stage": "density", "step": 3, "kind": "SIGTERM"},
            },
            "density",
            3,
        ),
        ({"class_path": "KilledWhileBounding"}, "error", TINY["error"]["steps"]),
    ],
)
def test_a_script_saves_on_sigterm_and_exits_as_killed(tmp_path, callback, stage, step):
    callback = {**callback, "class_path": f"{__name__}.{callback['class_path']}"}
    settings = {**TINY, "trainer": {**TINY["trainer"], "callbacks": callback}}
    script = multiprocessing.get_context("fork").Process(
        target=lambda: lfp.solve("ou_1d", tmp_path, **settings)
    )
    script.start()
    script.join(200)
    assert script.exitcode == 128 + signal.SIGTERM
    assert read_tensors(tmp_path / stage / "last.ckpt")["global_step"] == step
