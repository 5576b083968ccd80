"""The paper's summary table, with our figures beside the published ones."""

import argparse
import time

from shared import (
    ROOT,
    RUN_HEADER,
    print_table,
    remembered,
    run_row,
    solved,
    trained,
    truth_of,
    worst,
)

import lightning_fp as lfp
from lightning_fp.cli.stock import parts_from_configs
from lightning_fp.pipeline.settings import Settings

BASELINES = {
    "GA": lfp.GaussianApproximation,
    "UT": lfp.UnscentedTransform,
    "GMM": lfp.PropagatedMixture,
}
RECIPES = {
    "PINN-MLP": ["density", "uniform", "mlp"],
    "PINN-GMM, uniform": ["density", "uniform"],
    "PINN-GMM, no encoder": ["density", "no_encoder"],
    "PINN-GMM": ["density"],
}
# The largest TV and WNE in percent, in the order of BASELINES and RECIPES, from the summary table
# of Kong, Lahijanian and McMahon, "Physics-informed Learning for Orbital Uncertainty Propagation
# with Error Bounds".
PUBLISHED = {
    "kepler_equinoctial": (
        "9.95, 12.3; 9.77, 15.3; 8.96, 9.24; 4.12, 4.54; 81.8, 100; 100, 499; 2.87, 2.45"
    ),
    "kepler_spherical": (
        "54.1, 71.0; 54.1, 98.7; 49.7, 54.3; 1.3e6, 88.6; 93.7, 100; 53.4, 100; 9.02, 7.78"
    ),
    "j2_diffusion": (
        "20.2, 25.7; 20.2, 33.5; 17.3, 17.5; 6.36, 8.55; 20.3, 25.5; none; 4.18, 4.29"
    ),
    "j2_low_thrust": (
        "48.0, 64.0; 48.0, 95.9; 41.2, 51.0; 50.1, 100; 99.6, 100; 50.7, 100; 7.43, 7.91"
    ),
}
# With its own batches the paper's recipe takes a handful of steps in a short budget.
SLICED = ["--data.slices=16", "--data.points=160", "--data.initial_points=240"]
CASES = [*PUBLISHED, "kepler_cartesian"]


def paper_recipe(case, names):
    flags = ["--model.model.components=5"] * (case == "kepler_equinoctial" and "mlp" not in names)
    if case == "j2_low_thrust" and names == ["density"]:
        names = [*names, "exact_start"]
    configs = [f"--config={ROOT}/configs/paper/{name}.yaml" for name in names]
    return parts_from_configs([f"--case={case}", *configs, *SLICED, *flags])


def comparisons(case, seconds):
    settings = Settings(case)
    truth, rows = truth_of(settings.problem), {}
    for name, kind in BASELINES.items():
        start = time.perf_counter()
        baseline = kind(settings.problem)
        elapsed = time.perf_counter() - start
        rows[name] = [*worst(truth, baseline), "", elapsed]
    for name, configs in RECIPES.items():
        rows[name] = trained(*paper_recipe(case, configs), truth, seconds)
    ours = (
        settings.make("density", steps=10**6),
        settings.make("data", problem=settings.problem, seed=0),
    )
    return {**rows, "ours, equal time": trained(*ours, truth, seconds)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seconds", type=int, default=15, help="for each recipe; 0 skips them")
    options = parser.parse_args()
    runs = {case: solved(case) for case in options.cases}
    rows = [[case, *run_row(*run), sum(run[1]["seconds"].values())] for case, run in runs.items()]
    print_table(["Case", *RUN_HEADER, "seconds"], rows)
    for case in (case for case in options.cases if case in PUBLISHED and options.seconds):
        found = remembered(
            f"{case}-{options.seconds}s", lambda case=case: comparisons(case, options.seconds)
        )
        pairs = zip(found.items(), [*PUBLISHED[case].split("; "), ""], strict=True)
        rows = [[name, paper, *(ours or ["diverged"])] for (name, ours), paper in pairs]
        print_table(
            [f"`{case}`", "published TV, WNE", "TV %", "WNE %", "RD", "steps", "seconds"], rows
        )


if __name__ == "__main__":
    main()
