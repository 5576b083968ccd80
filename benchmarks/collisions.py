"""Collision probabilities against published values and brute force, and what they cost.

python benchmarks/collisions.py published FOLDER    CARA's CDMs, reference.csv and alfano_NN.json
python benchmarks/collisions.py random              invented encounters of every kind
python benchmarks/collisions.py noisy               pairs from their epochs, under J2 and noise
"""

import csv
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import brute_force
import newton
import numpy as np
import torch
from shared import print_table

import lightning_fp as lfp
from lightning_fp.space.conjunctions.integral import integrate

ALFANO = {1: 0.2175, 5: 0.04450, 7: 1.615e-4, 9: 0.3651}
DEVIATIONS = 3.29


def timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def monte_carlo_seconds(path, result, size=2**15):
    """For an interval as narrow, from the time of `size` pairs on the fewest cells that will do."""
    objects = [lfp.read_message(path, number) for number in (1, 2)]
    states, covariances = zip(*((one.state, one.covariance) for one in objects), strict=True)
    span = result.encounters[0]["start"] - 1, result.encounters[-1]["end"] + 1
    cells = 1 + int((span[1] - span[0]) / 300)

    def work():
        elements = brute_force.drawn_elements(states, covariances, size, 0)
        brute_force.two_body_hits(elements, result.radius, span, cells)

    width = (result.upper - result.lower) / 2 / result.estimate
    return timed(work)[1] / size * (DEVIATIONS / width) ** 2 / result.estimate


def published(folder):
    rows = []
    references = list(csv.DictReader((folder / "reference.csv").read_text().splitlines()))
    lfp.collision_probability(folder / references[0]["file"])
    for row in references:
        result, seconds = timed(lfp.collision_probability, path := folder / row["file"])
        ratios = result.estimate / float(row["Nc3D"]), result.probability_2d / float(row["Pc2D"])
        slower = monte_carlo_seconds(path, result) / seconds
        rows.append(
            [
                " / ".join(result.names),
                result.estimate,
                *(f"{one:.4f}" for one in ratios),
                seconds,
                slower,
            ]
        )
    print_table(["Objects", "P", "÷ 3D-Nc", "2D ÷ CARA's", "Seconds", "Monte Carlo ÷ ours"], rows)
    print("Medians:", np.median([row[-2:] for row in rows], 0))
    rows = []
    for number, value in ALFANO.items():
        case = json.loads((folder / f"alfano_{number:02}.json").read_text())
        half, tca = case["half_window_s"], case["tca_after_epoch_s"]
        first, second = (
            lfp.orbits.OrbitProblem(
                one["r_m"] + one["v_mps"], one["cov"], tca + half, [lfp.orbits.TwoBody()]
            )
            for one in case["epoch"]
        )
        flown, seconds = timed(
            lfp.collision_probability, first, second, radius=case["hbr_m"], window=half, tca=tca
        )
        message = lfp.collision_probability(folder / f"AlfanoTestCase{number:02}.cdm", window=half)
        rows.append(
            [number, value, *(f"{one.estimate / value:.4f}" for one in (message, flown)), seconds]
        )
    print_table(["Case", "Alfano", "from the CDM ÷ his", "from the epochs ÷ his", "Seconds"], rows)


def random_encounter(seed):
    """States, covariances, the radius and the period."""
    random = np.random.default_rng(seed)
    eccentricity, axis = [(0.001, 7e6), (0.01, 7.1e6), (0.0002, 4.2e7), (0.7, 2.6e7)][seed % 4]
    speed, first, second, age, radius = 10 ** random.uniform(
        [-3, -1.5, -1.5, 2, 0], [4.2, 2.3, 2.7, 5.6, 2.5]
    )
    miss = random.normal(size=3) * (max(first, second) + radius) * 10 ** random.uniform(-1, 0.6)
    pair = brute_force.encounter(speed, miss, [first, second], age, eccentricity, axis, seed)
    return *pair, radius, 2 * np.pi * (axis**3 / newton.MU) ** 0.5


def invented(folder, size=120):
    gaps, missed, intervals, unreached = [], 0, 0, 0
    for seed in range(1000, 1000 + size):
        states, covariances, radius, period = random_encounter(seed)
        (path := folder / f"{seed}.cdm").write_text(brute_force.cdm(states, covariances))
        result = lfp.collision_probability(
            path, radius=radius, window=None if seed % 3 else 1.2 * period
        )
        unreached += not result.reached
        if result.reached and result.estimate > 1e-10:
            pair = result.workings.pair
            sharp = integrate(pair, 1e-3, 5.0, 99).estimate
            others = [integrate(pair, 0.01, 60.0, other) for other in range(1, 5)]
            missed += sum(not one.lower <= sharp <= one.upper for one in [result, *others])
            intervals += 5
        if 2e-3 < result.estimate < 0.998:
            cells = 2 + int(np.ptp(result.window) / period * (150 if seed % 4 == 3 else 30))
            elements = brute_force.drawn_elements(states, covariances, 40_000, seed)
            value, error = brute_force.share(
                brute_force.two_body_hits(elements, radius, result.window, cells)
            )
            gaps.append(
                (result.estimate - value) / np.hypot(error, (result.upper - result.lower) / 8)
            )
    print(
        f"{unreached} of {size} did not reach ±1 %. "
        f"{missed} of {intervals} intervals missed a longer run."
    )
    print(f"Against brute force, {len(gaps)} gaps in standard errors:", end=" ")
    print(
        f"mean {np.mean(gaps):.2f}, deviation {np.std(gaps):.2f}, largest {np.abs(gaps).max():.2f}"
    )


def noisy(_):
    rows = []
    # The relative speed, the noise, the first σ of the velocity, the radius, and the time to pass.
    for name, speed, noise, spread, radius, lead in (
        ("fast", 5000, 2e-4, 2e-3, 40, 4000),
        ("slow", 0.05, 3e-4, 2e-3, 15, 4000),
        ("fast, long and bent", 9000, 1e-3, 0.5, 2000, 16000),
    ):
        states = brute_force.encounter(speed, np.array([10, 20, 10]), [1, 1], 100)[0]
        states = [newton.flown(state[None], [-lead])[0, 0] for state in states]
        covariance, end = np.diag(np.repeat([2, spread], 3)) ** 2, lead + 1000
        pair = [lfp.orbits.OrbitProblem(state, covariance, end, noise=noise) for state in states]
        result, seconds = timed(lfp.collision_probability, *pair, radius=radius)
        hits = brute_force.noisy_hits(
            states, [covariance] * 2, [0, 0], noise, radius, end, 200_000, 0, 20.0
        )
        value, error = brute_force.share(hits)
        rows.append(
            [
                name,
                f"[{result.lower:.5f}, {result.upper:.5f}]",
                f"{value:.5f} ± {error:.5f}",
                seconds,
            ]
        )
    print_table(["Encounter", "Interval", "Brute force", "Seconds"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        work = {"published": published, "random": invented, "noisy": noisy}[sys.argv[1]]
        work(Path(sys.argv[2] if len(sys.argv) > 2 else scratch))
