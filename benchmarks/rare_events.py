"""Do the intervals of `relative_error` hold the true probabilities? Mostly on short trainings."""

import sys
import time
import warnings

import exact_tails as exact
import numpy as np
from shared import print_table, remembered, solved

import lightning_fp as lfp

# B(t) plays no part here.
NO_B = {"error": {"steps": 10}, "error_bound": {"intervals": 16, "marginals": []}}
NO_B |= {"tv_bound": {"paths": 4096}, "measures": {"reference_seconds": 0.01}}
WELL = lfp.Problem(lfp.PolynomialSDE([0, 1, 0, -1], 0.2), lfp.Gaussian(-1, 0.01), 4)
SWING = lfp.Problem(exact.Oscillator(), exact.Oscillator.START, 2)


def ou_event(problem, t, depth, random):
    mean, variance = np.exp(-0.2 * (1 + t)), 1 - np.exp(-0.4 * (1 + t))
    return exact.gaussian_event(
        np.array([mean]), np.array([[variance]]), depth + 3 * random.random(), random
    )


def escape(problem, t, depth, random):
    level = random.uniform(-0.3, 0.9)
    return lfp.Box([level], [None], [0]), exact.line_solution((0, 1, 0, -1), 0.2, -1, 0.01, t, 1.8)[
        1
    ](level)


def swing_event(problem, t, depth, random):
    return exact.gaussian_event(*exact.Oscillator.moments(t), depth, random)


def cubic_event(problem, t, depth, random):
    return exact.line_event(problem, t, 6.5, depth, random)


def bent():
    return lfp.Problem(exact.Bent(), lfp.MappedDensity(exact.Oscillator.START, exact.Sinh()), 2)


# The problem, the density's steps, the number of events, and what makes one.
STUDIES = {
    "ou_1d": (lambda: lfp.load_problem("ou_1d"), 200, 40, ou_event),
    "cubic_1d": (lambda: lfp.load_problem("cubic_1d"), 300, 50, cubic_event),
    "kepler_equinoctial": (
        lambda: lfp.load_problem("kepler_equinoctial"),
        300,
        80,
        exact.kepler_event,
    ),
    "kepler_equinoctial, untrained": (
        lambda: lfp.load_problem("kepler_equinoctial"),
        1,
        40,
        exact.kepler_event,
    ),
    "double well": (lambda: WELL, 200, 20, escape),
    "oscillator": (lambda: SWING, 200, 50, swing_event),
    "oscillator, untrained": (lambda: SWING, 1, 20, swing_event),
    "bent oscillator": (bent, 500, 10, lambda _, *rest: exact.bent_event(*rest)),
    "double well in 2D": (
        lambda: lfp.Problem(exact.WellAndSpring(), lfp.Gaussian([-1, 0], [0.01] * 2), 4),
        200,
        4,
        escape,
    ),
}


def records(name):
    """For each event: whether it missed, whether it reached ±5 %, an upper end, seconds, P̂ ÷ P."""
    make, steps, size, make_event = STUDIES[name]
    problem, random, found = make(), np.random.default_rng(list(name.encode())), []
    solution = solved(f"rare {name}", problem, density={"steps": steps}, **NO_B)[0]
    for seed in range(size):
        t = problem.horizon * random.choice([0.6, 1.0])
        event, true = make_event(problem, t, random.uniform(3, 9), random)
        start = time.perf_counter()
        result = solution.probability(
            event, t, relative_error=0.05, max_time=30, seed=seed, problem=problem
        )
        lower, upper = result.intervals.get("importance sampling", (0, 1))
        seconds, off = time.perf_counter() - start, abs(np.log10(result.uncorrected / true + 1e-99))
        found.append(
            [
                not lower <= true <= upper,
                result.reached,
                upper == 1,
                seconds,
                off,
                result.estimate / true,
            ]
        )
    return np.array(found, float).tolist()


def row(name, found):
    missed, reached, unbounded, seconds, off, _ = np.array(found).T
    counts = (int(part.sum()) for part in (missed, reached, unbounded))
    return [name, len(found), *counts, np.median(seconds), seconds.max(), 10 ** np.median(off)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", lfp.BoundWarning)
    found = {n: remembered(f"rare-{n}", lambda n=n: records(n)) for n in sys.argv[1:] or STUDIES}
    found["all"] = [record for records in found.values() for record in records]
    header = [
        "Problem",
        "events",
        "misses",
        "reached ±5 %",
        "no upper end",
        "median s",
        "longest s",
    ]
    print_table([*header, "P̂ is typically off by"], (row(*pair) for pair in found.items()))
