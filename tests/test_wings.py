"""The solver knows nothing of satellites, and any problem can use the seam that they use."""

import json
import re
import subprocess
import sys

import pytest
import torch
from systems import TINY, as_flags

import lightning_fp as lfp

BOTH_WAYS = """
import json, sys
import lightning_fp as lfp
from lightning_fp.cli import main
import lightning_fp.training.callbacks, lightning_fp.training.accuracy
assert not [name for name in sys.modules if name.startswith("lightning_fp.reporting")]
assert main(["run", "ou_1d", "--out", "run", *sys.argv[2:]]) == 0
lfp.solve("ou_1d", "run", resume=True, **json.loads(sys.argv[1])).probability(lfp.Box(0, 1), 1.0)
print(*sys.modules)
"""


def test_solving_ou_1d_loads_nothing_about_space(tmp_path):
    command = [sys.executable, "-c", BOTH_WAYS, json.dumps(TINY), *as_flags(TINY)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = done.stdout.splitlines()[-1].split()
    about_space = re.compile(r"lightning_fp\.(space|orbits|figures)|erfa|brahe")
    assert "lightning_fp.reporting.report" in loaded
    assert [name for name in loaded if about_space.match(name)] == []


class Decay(lfp.PolynomialSDE):
    def make_flow(self):
        return ExactDecay(self)

    def make_extension(self):
        return KnownDecay()


class ExactDecay(lfp.Flow):
    calls = 0

    def carry(self, x, start, end):
        ExactDecay.calls += 1
        return x * torch.tensor(start - end, dtype=x.dtype).exp()


class KnownDecay(lfp.Extension):
    def default_settings(self):
        return {"density.model": lfp.MixtureDensity(3)}

    def exact_density(self, initial):
        return lambda x, t: (initial.log_prob(x * t.exp()[..., None]) + t).exp()

    def files(self):
        return {"mean.txt": lambda solution: f"{solution.mean(1.0)[0]:.2f}"}


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_a_users_problem_brings_its_flow_settings_reference_and_files(tmp_path):
    problem = lfp.Problem(Decay([0, -1]), lfp.Gaussian([1], [0.04]), 1.0)
    solution = lfp.solve(problem, tmp_path, **TINY | {"density": {"steps": 20}})
    assert ExactDecay.calls and len(solution.mixture(1.0).weights) == 3
    assert solution.findings.measures.reference == "analytical"
    assert (tmp_path / "mean.txt").read_text() == "0.37"
