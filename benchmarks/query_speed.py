"""A default box query, against 100,000 Monte Carlo paths for the same event."""

import timeit

import torch
from shared import print_table, solved

import lightning_fp as lfp
from lightning_fp.problems.cloud import Survey
from lightning_fp.summary import main_event


def row(case):
    solution, survey = solved(case)[0], Survey(lfp.load_problem(case))
    box = main_event(solution)

    def count_paths():
        *_, x = survey.paths(100_000, survey.resolution.grid(), torch.Generator())
        return box.contains(x).double().mean()

    query, counting = (
        min(timeit.repeat(job, number=1, repeat=3))
        for job in (lambda: solution.probability(box, solution.horizon), count_paths)
    )
    return [f"`{case}`", query, counting / query]


if __name__ == "__main__":
    cases = ["j2_diffusion", "kepler_equinoctial", "kepler_spherical"]
    print_table(["Case", "seconds for a query", "Monte Carlo ÷ query"], map(row, cases))
