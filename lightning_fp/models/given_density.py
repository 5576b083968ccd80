"""A log density that was made elsewhere, as a model."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.operator import relative_residual
from lightning_fp.models.saving import has_values, probe_values
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import SliceStates, SliceValues, Times

LogPdf = Callable[[Tensor, Tensor], Tensor]


class GivenDensity(DensityModel):
    """`log_pdf` takes states (N, n) and times (N,), in the user's coordinates and time.

    Args:
        offset: The user's time at the solver's t = 0.
        positive: The coordinates that the solver takes as logarithms.
    """

    has_error_bound = False
    log_pdf: LogPdf

    def __init__(self, offset: float, positive: list[int], encoder: Encoder | None = None) -> None:
        super().__init__(encoder)
        self.offset = offset
        self.positive = positive
        # What the function takes. A network in float32 refuses anything else.
        self._dtype = torch.float64

    def build(self) -> None:
        """It has no weights of its own."""

    def use(self, log_pdf: LogPdf) -> None:
        """Tries the function on a few states, in float64 and then in float32."""
        if not callable(log_pdf):
            raise InputError(f"log_pdf must be a function of (x, t), not {type(log_pdf).__name__}")
        # A module of the user's is no part of this one, so that it is never frozen or moved.
        vars(self)["log_pdf"] = log_pdf
        failures = []
        for self._dtype in (torch.float64, torch.float32):
            try:
                probe_values(self)
                return
            except InputError:
                raise
            except Exception as error:
                failures.append(error)
        raise InputError(
            f"log_pdf failed on x of shape (N, {self.dimension}) and t of shape (N,): "
            f"{cause_of(failures[0])}"
        ) from failures[0]

    def log_density(self, time: Times, x: SliceStates) -> SliceValues:
        logarithms = Logarithms(self.positive)
        states = logarithms.inverse(x).flatten(0, 1).to(self._dtype, copy=True)
        t = (at(x, time).flatten() + self.offset).to(self._dtype)
        values = self.log_pdf(states, t)
        if not (isinstance(values, Tensor) and values.shape in (t.shape, (*t.shape, 1))):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"log_pdf must return a torch tensor of shape (N,) for x of shape (N, n) and t of "
                f"shape (N,), not {found} for N = {len(t)}"
            )
        return values.double().view(x.shape[:-1]) + logarithms.log_jacobian(x)

    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        time = self.frame.clock.time(tau.double())
        logs = self.log_density(time, self.frame.decode(time, z))
        return (logs + self.frame.log_volume(time)[:, None]).to(z)

    def residual_in_states(self, slices: Slices) -> SliceValues:
        """Without the frame, which would only cost time and digits."""
        if self.difference_step:
            return self.residual(self.frame.encode_slices(slices))[1]
        rate = self.frame.clock.rate(self.frame.clock.tau(slices.time))
        return relative_residual(self.log_density, slices)[1] * rate[:, None]

    def export(self) -> PlainDict:
        return super().export() | {"given_values": probe_values(self)}

    def take_parts(self, saved: PlainDict, log_pdf: Callable | None) -> None:
        if log_pdf is None:
            raise InputError(
                "this solution certifies a function of yours, which no file holds: open it with "
                "lfp.load(folder, log_pdf=...)"
            )
        self.use(log_pdf)
        if not has_values(self, saved["given_values"]):
            raise InputError("log_pdf is not the function that this solution certified")
