"""The paper's methods, each a list of the files in `configs/paper`."""

from pathlib import Path

import yaml

from lightning_fp.errors import InputError, brief
from lightning_fp.plain import PlainDict
from lightning_fp.storage.configs import config_folder, read_config, shipped_cases

# What each adds to PINN-GMM as the paper prints it.
RECIPES = {
    "paper": [],
    "paper-printed": [],
    "paper-uniform": ["uniform"],
    "paper-no-encoder": ["no_encoder"],
    "paper-mlp": ["uniform", "mlp"],
}
_WITH_SCRIPTS = "paper", "paper-mlp"
# In their few steps, the scripts' settings do these more harm than good.
_AS_PRINTED = "ou_1d", "cubic_1d"


def recipe_files(
    recipe: str, case: object, paper_batches: bool, scripts: bool = True
) -> list[Path]:
    """With the paper's settings for a shipped case, and those of the scripts if wanted."""
    if not isinstance(recipe, str) or recipe not in RECIPES:
        raise InputError(f"the recipe {brief(recipe)} is not one of {', '.join(RECIPES)}")
    own = [f"cases/{case}"] * (isinstance(case, str) and case in shipped_cases())
    own = [name for name in own if (config_folder() / "paper" / f"{name}.yaml").exists()]
    names = ["density", "error", *["slices"] * (not paper_batches), *own, *RECIPES[recipe]]
    folder = config_folder() / "paper"
    files = [folder / f"{name}.yaml" for name in names]
    if scripts and recipe in _WITH_SCRIPTS and case not in _AS_PRINTED:
        files.append(folder / "scripts.yaml")
        files += folder.glob(f"scripts/{case}-{recipe}.yaml") if own else []
    return files


def run_sections(path: str | Path) -> PlainDict:
    """A config as a run takes it, also if it was written for one stage of `lightning-fp fit`."""
    config = yaml.safe_load(read_config(path))
    if isinstance(module := config.get("model"), dict):
        stage = "error" if str(module.get("class_path")).endswith("ErrorPINN") else "density"
        del config["model"]
        config[stage] = module.get("init_args") or {}
    return config
