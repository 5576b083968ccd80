import torch

from lightning_fp.numerics.newton import iterated, newton_step


def toward_arctangents(y):
    return lambda x, rows: newton_step((1 / (1 + x**2)).diag_embed(), y[rows] - x.atan())


def test_cut_steps_find_a_root_that_full_ones_overshoot_and_a_row_without_one_is_named():
    y = torch.tensor([[0.1, -1.2], [0.5, 0.0], [2.0, 0.0]], dtype=torch.float64)
    guess = torch.full_like(y, 3.0)
    x, unsettled = iterated(toward_arctangents(y), guess, 1e-12, 30, longest=1.0)
    assert unsettled.tolist() == [2] and torch.allclose(x[:2], y[:2].tan(), 1e-12, 1e-12)
    assert (guess == 3).all()
    x = iterated(toward_arctangents(y), guess, 1e-12, 30)[0]
    assert not torch.allclose(x[:2], y[:2].tan())
