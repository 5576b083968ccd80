"""The shipped orbital cases that train a mixture. `bending.py` has the others."""

import sys

from shared import RUN_HEADER, print_table, run_row, solved

CASES = "kepler_equinoctial j2_diffusion j2_low_thrust"

if __name__ == "__main__":
    runs = {case: solved(case) for case in sys.argv[1:] or CASES.split()}
    rows = [[case, *run_row(*run), sum(run[1]["seconds"].values())] for case, run in runs.items()]
    print_table(["Case", *RUN_HEADER, "seconds"], rows)
