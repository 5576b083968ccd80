"""The public names, signatures, flags and config keys, as plain values.

After adding to them, run this file to pin the additions.
"""

import argparse
import inspect
import json
from pathlib import Path

import yaml

import lightning_fp as lfp
from lightning_fp.cli.parser import build_parser
from lightning_fp.pipeline.settings import Settings

PINNED = Path(__file__).with_name("surface.json")


def signature(function):
    """Such as "a, b=1, *, c=None", without annotations."""
    found = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for one in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))[1:-1]


def members(kind):
    """Its constructor, and what it has of the package's own."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("lightning_fp.")]
    if inspect.isfunction(kind.__init__) and any("__init__" in vars(base) for base in ours):
        yield "__init__", signature(kind.__init__)
    # Of the training's parts, only the constructors are public.
    if ours[0].__module__.split(".")[1] not in ("training", "models"):
        for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
            value = getattr(kind, name)
            yield name, signature(value) if inspect.isfunction(value) else None


def surface():
    found = {}
    for prefix, module in (("", lfp), ("orbits.", lfp.orbits), ("figures.", lfp.figures)):
        for name in module.__all__:
            value = getattr(module, name)
            found[prefix + name] = signature(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{prefix}{name}.{member}": text for member, text in members(value)}
    (verbs,) = (
        one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction)
    )
    for verb, parser in verbs.choices.items():
        found |= {f"{verb} {flag}": None for one in parser._actions for flag in one.option_strings}
    for section, keys in yaml.safe_load(Settings("cubic_1d").as_yaml()).items():
        own = keys if isinstance(keys, dict) and section not in ("trainer", "problem") else []
        found |= dict.fromkeys(
            f"config {name}" for name in [section, *(f"{section}.{k}" for k in own)]
        )
    return found


if __name__ == "__main__":
    PINNED.write_text(json.dumps(surface(), indent=0, sort_keys=True) + "\n")
