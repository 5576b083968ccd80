import numpy as np
import torch
from scipy.integrate import solve_ivp

import lightning_fp as lfp
from lightning_fp.space.earth import EARTH_MU, J2_STRENGTH, energies, gravity_at

STATE = np.array([5200e3, 3100e3, 3400e3, -4600.0, 5700.0, 1850.0])


def test_numpys_gravity_is_that_of_the_forces():
    position = torch.from_numpy(STATE[:3])
    forces = lfp.orbits.TwoBody(), lfp.orbits.J2()
    total = sum(force.acceleration(position, position, 0.0) for force in forces)
    assert np.allclose(gravity_at(STATE[:3], EARTH_MU, J2_STRENGTH), total, 1e-13, 0)


def test_each_gravity_keeps_its_own_energy_alone():
    for own, strength in enumerate([0.0, J2_STRENGTH]):

        def rate(_, x, strength=strength):
            return [*x[3:], *gravity_at(x[:3], EARTH_MU, strength)]

        path = solve_ivp(rate, (0, 3000), STATE, "DOP853", rtol=1e-12).y.T
        changes = np.ptp(energies(path), axis=0)
        assert changes[own] < 0.01 and changes[1 - own] > 1000
