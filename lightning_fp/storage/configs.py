"""The shipped cases, and the reading of config files."""

import os
import sys
from pathlib import Path

import yaml

from lightning_fp.errors import InputError
from lightning_fp.storage.files import read_text

MAX_CONFIG_BYTES = 2**20  # Real configs have some kilobytes.


def config_folder() -> Path:
    """Inside an installed wheel, or else at the top of a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def shipped_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(config_folder().glob("*.yaml"))}


def case_summary(path: Path) -> str:
    return path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")


def own_or_shipped(path: str | Path) -> Path:
    """The path itself, unless no file is there and it names one of the package's `configs/`."""
    path = Path(path)
    if path.parts[:1] != ("configs",) or os.path.exists(path):  # noqa: PTH110
        return path
    shipped = config_folder().joinpath(*path.parts[1:])
    return shipped if os.path.isfile(shipped) else path  # noqa: PTH113


def find_config(source: str | Path) -> Path:
    """The file of a shipped case's name, or the file at a path."""
    cases = shipped_cases()
    if str(source) in cases:
        return cases[str(source)]
    if not (path := own_or_shipped(source)).is_file():
        raise InputError(
            f"unknown case {str(source)!r}: it is no file, nor one of {', '.join(cases)}"
        )
    return path


def read_config(source: str | Path) -> str:
    """A config's text. Modules beside it or in the working folder become importable."""
    path = find_config(source)
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold a YAML mapping, with the key `problem`")
    _refuse_repeated_keys(root, path, set())
    allow_imports_from(path.parent, Path.cwd())
    return text


def holds_family(source: str | Path) -> bool:
    """Whether that config has a family in place of a problem."""
    root = yaml.compose(read_config(source), yaml.SafeLoader)
    return any(key.value == "family" for key, _ in root.value)


def allow_imports_from(*folders: Path) -> None:
    sys.path += [name for folder in folders if (name := str(folder.resolve())) not in sys.path]


def _refuse_repeated_keys(node: yaml.Node, path: Path, visited: set[int]) -> None:
    """YAML would keep the last of them without a word."""
    if id(node) in visited or isinstance(node, yaml.ScalarNode):
        return
    visited.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        names = [str(key.value) for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if names[index] in names[:index]:
                raise InputError(
                    f"line {key.start_mark.line + 1} of {path} repeats the key {key.value}"
                )
        children = [value for _, value in node.value]
    for child in children:
        _refuse_repeated_keys(child, path, visited)
