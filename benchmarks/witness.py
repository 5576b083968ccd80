"""What the witness costs and sees on the shipped cases, and how often it raises a false alarm."""

import sys
import warnings

from shared import print_table, remembered, solved

import lightning_fp as lfp
from lightning_fp.checks.witness import Budget, witness
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.claims import claims_of
from lightning_fp.storage.configs import shipped_cases

HEADER = ["Case", "paths", "steps", "resolution, points", "share of the run, %", "hearings"]
SHORT = {"density": {"steps": 300}, "error": {"steps": 150}, "tv_bound": {"paths": 8192}}
SHORT |= {"measures": {"times": 3, "points": 256, "audit_times": 3, "baselines": False}}


def row(case):
    """The shipped run, three short ones on other seeds, and five more witnesses of the first."""
    (solution, metrics), pilot = solved(case), PilotRun(lfp.load_problem(case))
    own, seconds = solution.findings.witness, metrics["seconds"]
    heard = [own] + [
        solved(case, None, s, "-short", **SHORT)[0].findings.witness for s in (1, 2, 3)
    ]
    claims, budget = claims_of(solution.findings, pilot), Budget(0, paths=own.paths)
    heard += [witness(solution.mixture, claims, pilot, budget, seed) for seed in range(1, 6)]
    share, alarms = seconds["witness"] / sum(seconds.values()), sum(not one.agrees for one in heard)
    return [case, own.paths, own.steps, 100 * own.resolution, 100 * share, len(heard), alarms]


if __name__ == "__main__":
    warnings.simplefilter("ignore", lfp.BoundWarning)
    cases = sys.argv[1:] or shipped_cases()
    print_table(
        [*HEADER, "alarms"], (remembered(f"witness-{c}", lambda c=c: row(c)) for c in cases)
    )
