"""SDEs that are not shipped cases, on the default settings."""

import sys

import torch
from shared import RUN_HEADER, print_table, run_row, solved

import lightning_fp as lfp


class VanDerPol(lfp.SDE):
    def drift(self, x, t):
        position, speed = x.unbind(-1)
        return torch.stack([speed, (1 - position**2) * speed - position], -1)

    def diffusion(self, x, t):
        return torch.tensor([[0.0], [0.4]])


PROBLEMS = {
    "double well": (lfp.PolynomialSDE([0, 1, 0, -1], 0.6), lfp.Gaussian(0.2, 0.01), 4),
    "van der Pol": (
        VanDerPol(),
        lfp.Gaussian([1, 0], [0.06] * 2),
        3,
    ),
}

if __name__ == "__main__":
    names = sys.argv[1:] or PROBLEMS
    rows = ([name, *run_row(*solved(name, lfp.Problem(*PROBLEMS[name]), seed=1))] for name in names)
    print_table(["Problem", *RUN_HEADER], rows)
