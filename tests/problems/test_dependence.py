"""What a coefficient is certain not to read."""

import pytest
import torch

from lightning_fp.problems.dependence import reads_state, reads_time


def filled_in(x, t):
    noise = torch.zeros(*x.shape, 1).to(x)
    noise[..., 1, 0] = 0.3 * t
    return noise


def only_far_out(x, t):
    values, far = torch.zeros_like(t), x[..., 0] > 9
    values[far] = t[far]
    return values


@pytest.mark.parametrize(
    ("field", "state", "time"),
    [
        (lambda x, t: 2 + 0 * x, False, False),
        (lambda x, t: torch.ones(2).type_as(x).expand_as(x) * torch.ones_like(x), False, False),
        (lambda x, t: x, True, False),
        (lambda x, t: torch.where(x > 9, 1.0, 0.0), True, False),
        (filled_in, False, True),
        (only_far_out, True, True),
        (lambda x, t: t if (x > 9).any() else torch.zeros(5), True, True),
        (lambda x, t: torch.from_numpy(0 * x.numpy()), True, True),
    ],
)
def test_a_dependence_shows_although_no_value_does(field, state, time, generator):
    x, t = torch.randn(5, 2, generator=generator).double(), torch.full((5,), 0.5).double()
    assert (reads_state(field, x, t), reads_time(field, x, t)) == (state, time)
