"""Settings that are refused before any work, since they would exhaust the memory."""

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel
from lightning_fp.storage.description import describe
from lightning_fp.training.defaults import parts_for_accuracy

# A mixture holds K n² numbers for each point that it is trained on. Any is taken up to the first
# figure's dimension, and past it none that is larger than the default one is there.
_ANY_MIXTURE, _MOST_NUMBERS = 16, 64 * 16**2


def refuse_large_mixture(model: DensityModel, dimension: int, to_accuracy: bool) -> None:
    """The default model of a fit to an accuracy passes, since the fit may choose another."""
    if not model.is_mixture or dimension <= _ANY_MIXTURE:
        return
    usual, own = parts_for_accuracy({})["density.model"], describe(model)
    same_kind = own["class_path"] == usual["class_path"]
    if to_accuracy and same_kind and model.components == usual["init_args"]["components"]:
        return
    if model.components > (most := _MOST_NUMBERS // dimension**2):
        raise InputError(
            f"a mixture of {model.components} components in {dimension} dimensions would take too "
            f"much memory. Leave out density.model, density.steps and any recipe, or give it at "
            f"most {most}"
        )
