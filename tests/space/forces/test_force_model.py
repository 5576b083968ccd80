"""An iteration that reaches its limit is an error, and never a state."""

import numpy as np
import pytest

from lightning_fp.errors import LightningFPError
from lightning_fp.space.forces.basic import Force, TwoBody
from lightning_fp.space.satellites.force_model import ForceModel

RADIUS = 7e6
SPEED = (TwoBody().mu / RADIUS) ** 0.5
CIRCLE = np.array([[RADIUS, 0, 0, 0, SPEED, 0]])


class Spring(Force):
    def acceleration(self, position, velocity, t):
        return -1e-3 * position * position.new_tensor([0, 0, 1])


def test_a_step_that_is_too_long_for_a_force_is_refused():
    model, above = ForceModel([TwoBody(), Spring()]), CIRCLE + 100 * np.eye(6)[2]
    with pytest.raises(LightningFPError, match="does not converge"):
        model.fly(above, np.array([0.0, 600.0]))
    height = model.fly(above, model.edges(0.0, 600.0, 30.0), tolerance=1e-4).states[-1, 0, 2]
    assert height == pytest.approx(
        100 * np.cos(600 * np.hypot(1e-3**0.5, SPEED / RADIUS)), abs=0.01
    )
