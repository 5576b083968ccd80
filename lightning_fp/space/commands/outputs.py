"""Where the tables of `collide` and `screen` go."""

from argparse import Namespace
from pathlib import Path

from lightning_fp.errors import InputError
from lightning_fp.storage.files import require_new, write_text


def check_outputs(options: Namespace) -> None:
    """Before any work is done."""
    if options.json not in (None, "-") and not options.json.lower().endswith(".json"):
        # In `--json event.cdm` the file is an input.
        options.inputs, options.json = [options.json, *options.inputs], "-"
    names = options.csv, options.json, options.out
    outputs = [Path(name) for name in names if name not in (None, "-")]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("two outputs have the same name")
    for path in outputs:
        require_new(path, is_folder=path == Path(options.out or "-"))


def put(text: str, tables: dict[str | None, str]) -> None:
    """Each table goes to the file of its name. That of - is printed in place of the text."""
    print(tables.get("-") or text + "\n", end="")
    for name, table in tables.items():
        if name not in (None, "-"):
            write_text(Path(name), table)
