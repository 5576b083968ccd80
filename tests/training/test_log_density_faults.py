"""Ordinary input that once spoiled a `LogDensity`, or its ε, without a word."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

import lightning_fp as lfp
from lightning_fp.bounds.total_variation import stepping_for, tv_bound


class Pulled(lfp.SDE):
    """The first coordinate is also pulled to 0 by a force that turns round within `width`."""

    def __init__(self, width):
        super().__init__()
        self.width = width

    def drift(self, x, t):
        return torch.cat([-x[..., :1] - torch.tanh(x[..., :1] / self.width), -x[..., 1:]], -1)

    def diffusion(self, x, t):
        return torch.eye(2)


def data_of(width):
    problem = lfp.Problem(Pulled(width), lfp.Gaussian([0.0, 0.0], [0.5, 0.5]), 1.0)
    return lfp.CollocationDataModule(problem, seed=0)


@pytest.fixture(scope="module")
def smooth():
    return data_of(1.0)


def fitted(data, steps, particles=256, **options):
    module = lfp.DensityPINN(lfp.LogDensity([2, 2, 2], particles=particles), steps=steps)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    Trainer(accelerator="cpu", **{"max_epochs": -1} | quiet | options).fit(module, data)
    return module.model


def test_the_bound_counts_a_thin_feature_that_lies_between_the_windows():
    model = fitted(data := data_of(0.003), 64, 1024)
    random = np.random.default_rng(0)
    x = random.normal(0, 0.5**0.5, 10_000)
    for _ in range(500):
        x += (-x - np.tanh(x / 0.003)) / 500 + random.normal(0, 500**-0.5, len(x))
    own, edges = model.snapshot(1.0).sample(len(x), seed=0)[:, 0], np.linspace(-2, 2, 21)
    distance = abs(np.histogram(x, edges)[0] - np.histogram(own, edges)[0]).sum() / 2 / len(x)
    assert distance < tv_bound(model, data.pilot, 1024, 0.99, 0)(1.0) < 1


def test_a_smooth_drift_keeps_one_value_of_the_residual_in_a_window(smooth):
    stepping = stepping_for(fitted(smooth, 64), smooth.pilot)
    assert set(stepping.strides) == {stepping.steps // 64}


def test_a_march_ends_within_the_trainers_epochs(smooth):
    by_epochs, by_steps = fitted(smooth, 5000, max_epochs=1), fitted(smooth, 32)
    torch.testing.assert_close(by_epochs.pieces, by_steps.pieces)
    assert "fitted in 32 windows" in by_epochs.remarks()[0]


class Stop(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = True


def test_a_march_that_is_cut_short_says_so(smooth):
    with pytest.warns(lfp.ModelWarning, match="before its last window"):
        model = fitted(smooth, 32, callbacks=[Stop()])
    assert "before its last window" in model.remarks()[0]


def test_clipped_gradients_are_refused(smooth):
    with pytest.raises(lfp.InputError, match="gradient_clip_val"):
        fitted(smooth, 32, gradient_clip_val=0.01)
