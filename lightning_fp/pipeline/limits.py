"""Settings that are refused before any work, since they would exhaust the memory."""

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel
from lightning_fp.training.defaults import MOST_MIXTURE_DIMENSIONS, is_usual_model

# A mixture holds K n² numbers for each point that it is trained on. Past the dimensions of the
# default one, none is taken that is larger than that is there.
_MOST_NUMBERS = 64 * MOST_MIXTURE_DIMENSIONS**2


def refuse_large_mixture(model: DensityModel, dimension: int, to_accuracy: bool) -> None:
    """The default model of a fit to an accuracy passes, since the fit may choose another."""
    if not model.is_mixture or dimension <= MOST_MIXTURE_DIMENSIONS:
        return
    if to_accuracy and is_usual_model(model):
        return
    if model.components > (most := _MOST_NUMBERS // dimension**2):
        raise InputError(
            f"a mixture of {model.components} components in {dimension} dimensions would take too "
            f"much memory. Leave out density.model, density.steps and any recipe, or give it at "
            f"most {most}"
        )
