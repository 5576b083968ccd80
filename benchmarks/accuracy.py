"""The shipped orbital cases, on their own configs."""

import sys

from shared import RUN_HEADER, print_table, run_row, solved

CASES = "kepler_equinoctial kepler_spherical j2_diffusion j2_low_thrust kepler_cartesian"

if __name__ == "__main__":
    runs = {case: solved(case) for case in sys.argv[1:] or CASES.split()}
    rows = [[case, *run_row(*run), sum(run[1]["seconds"].values())] for case, run in runs.items()]
    print_table(["Case", *RUN_HEADER, "seconds"], rows)
