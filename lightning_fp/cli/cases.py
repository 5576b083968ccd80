"""`lightning-fp cases` and `lightning-fp init`."""

from argparse import Namespace
from pathlib import Path

from lightning_fp.errors import InputError
from lightning_fp.storage.configs import case_summary, find_config, shipped_cases


def list_cases(options: Namespace) -> None:
    for name, path in shipped_cases().items():
        print(f"{name:<20}{case_summary(path)}")


def copy_case(options: Namespace) -> None:
    text = find_config(options.case).read_bytes()
    try:
        with Path(options.file).open("xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{options.file} exists already") from None
    print(f"Edit {options.file}, then: lightning-fp run {options.file} --out runs/mine")
