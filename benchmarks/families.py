"""Families: whole solves, the bounds of their members, and estimates beside pymle's."""

import argparse
import contextlib
import io
import shutil
import sys
import time
import warnings

import numpy as np
import torch
from shared import KEPT, QUIET, ROOT, print_table, remembered
from whole_runs import timed_process

import lightning_fp as lfp

sys.path.append(str(ROOT / "tests"))
import family_systems as systems

FAMILIES = {
    "Cox–Ingersoll–Ross": systems.interest_rates,
    "van der Pol, 0.5": lambda: systems.van_der_pol(0.5),
    "van der Pol, 1.5": lambda: systems.van_der_pol(1.5),
    "Lorenz": systems.lorenz,
}
TRUE = {"rate": 1.0, "level": 0.9, "sigma": 0.4}
TRANSITIONS = 1000


def solved(name):
    out = KEPT / f"family {name}"

    def timed():
        shutil.rmtree(out, ignore_errors=True)
        return timed_process([__file__, "solve", name, str(out)])

    seconds, megabytes = remembered(out.name, timed)
    return lfp.load(out), seconds, megabytes


def arguments_of(solution, members):
    starts, values = solution.scope.split(members)
    return {"start": starts.squeeze(0)} | dict(
        zip(solution.scope.parameters, values.T, strict=True)
    )


def likelihood_seconds(solution):
    """Of 10,000 transitions with the gradient in the parameters, at best of five."""
    members = solution.scope.draw(10_000, torch.Generator().manual_seed(0))
    given, best = arguments_of(solution, members), np.inf
    for name in solution.scope.parameters:
        given[name] = given[name].mean().requires_grad_()
    for _ in range(5):
        began = time.perf_counter()
        solution.log_pdf(given["start"], solution.horizon, **given).sum().backward()
        best = min(best, time.perf_counter() - began)
    return best


def whole(names, members=12):
    """The mean ε is of members that are drawn evenly from the box, each with its own paths."""
    rows = []
    for name in names or FAMILIES:
        solution, seconds, megabytes = solved(name)
        generator = torch.Generator().manual_seed(1)
        unit = torch.rand(members, len(solution.scope.lower), generator=generator).double()
        bounds = [
            100 * solution.tv_bound(solution.horizon, **arguments_of(solution, one))
            for one in solution.scope.from_unit(unit).split(1)
        ]
        worst = 100 * (solution.findings.worst_bound or np.nan)
        rows.append(
            [name, np.mean(bounds), worst, seconds, megabytes, likelihood_seconds(solution)]
        )
    print_table(["Family", "mean ε %", "worst ε %", "seconds", "MB", "likelihood, s"], rows)


def data_sets(size, step):
    for seed in range(size):
        times = step * np.arange(TRANSITIONS + 1)
        yield systems.exact_series(times, np.random.default_rng(seed), **TRUE), times


def coverage(sizes):
    """Against the exact likelihood of Cox–Ingersoll–Ross."""
    solution, truth = solved("Cox–Ingersoll–Ross")[0], [*TRUE.values()]
    covered, gaps, shifts, errors, doubted = [], [], [], [], 0
    for x, times in data_sets(int(sizes[0]) if sizes else 200, 0.5):
        with warnings.catch_warnings(action="ignore"):
            fit = solution.estimate(x, times)
        exact = systems.exact_transition(0.5, x[:-1], **TRUE).logpdf(x[1:])
        errors.append(np.square(solution.log_pdf(x[1:], 0.5, start=x[:-1], **TRUE) - exact).mean())
        if not fit.is_reliable:
            doubted += 1
            continue
        deviations = np.array([*fit.standard_errors.values()])
        best = systems.exact_maximum(x, times, truth)
        gaps.append(np.abs([*fit.parameters.values()] - best) / deviations)
        shifts.append([*fit.solver_errors.values()] / deviations)
        covered.append([low < TRUE[name] < high for name, (low, high) in fit.intervals().items()])
    print(f"log p is off by {np.mean(errors) ** 0.5:.2g} rms, and {doubted} fits were in doubt")
    header = ["", "covered %", "largest gap, s.e.", "mean gap", "mean solver's error"]
    columns = 100 * np.mean(covered, 0), np.max(gaps, 0), np.mean(gaps, 0), np.mean(shifts, 0)
    print_table(header, zip(TRUE, *columns, strict=True))


def peers(sizes):
    """Each estimator's mean distance from the exact maximum, in standard errors."""
    from pymle.core.TransitionDensity import EulerDensity, KesslerDensity, ShojiOzakiDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.models import CIR

    solution, truth, rows = solved("Cox–Ingersoll–Ross")[0], [*TRUE.values()], []
    kinds = {"Euler": EulerDensity, "Kessler": KesslerDensity, "Shoji–Ozaki": ShojiOzakiDensity}
    for step in (0.02, 0.1, 0.5):
        gaps, seconds = ({name: [] for name in ["ours", *kinds]} for _ in range(2))
        for x, times in data_sets(int(sizes[0]) if sizes else 10, step):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = solution.estimate(x, times)
            if not fit.is_reliable:
                continue
            found = {"ours": [*fit.parameters.values()]}
            seconds["ours"].append(time.perf_counter() - began)
            for name, kind in kinds.items():
                began = time.perf_counter()
                with (
                    contextlib.redirect_stdout(io.StringIO()),
                    warnings.catch_warnings(action="ignore"),
                ):
                    peer = AnalyticalMLE(x, [(0.1, 5)] * 3, step, kind(CIR()))
                    found[name] = peer.estimate_params(np.array([0.8, 0.8, 0.3])).params
                seconds[name].append(time.perf_counter() - began)
            best = systems.exact_maximum(x, times, truth)
            for name, values in found.items():
                gaps[name].append((values - best) / [*fit.standard_errors.values()])
        for name, own in gaps.items():
            rows.append([step, len(own), name, *np.mean(own, 0), np.median(seconds[name])])
    print_table(["step", "sets", "estimator", *TRUE, "seconds"], rows)


def solve(arguments):
    name, out = arguments
    lfp.solve(FAMILIES[name](), out, trainer=QUIET)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (whole, coverage, peers, solve)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("arguments", nargs="*")
    options = parser.parse_args()
    parts[options.part](options.arguments)
