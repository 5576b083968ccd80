"""`lightning-fp report`."""

from argparse import Namespace
from pathlib import Path

from lightning_fp.progress import showing_progress
from lightning_fp.report import write_report
from lightning_fp.solution import load


def main(options: Namespace) -> None:
    run = Path(options.run)
    with showing_progress(True):
        print(write_report(load(run), run.parent if run.is_file() else run))
