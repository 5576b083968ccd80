"""A log density that was made elsewhere, as a model."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.operator import relative_residual
from lightning_fp.models.saving import has_values, probe_values
from lightning_fp.numerics.randomness import normal, stream, uniform
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Matrix, SliceStates, SliceValues, Times

LogPdf = Callable[[Tensor, Tensor], Tensor]
_TRIALS = 64  # A budget of points.
_SAME = 1e-3  # In nats, and as a share. A batch of another size rounds float32 otherwise.


class GivenDensity(DensityModel):
    """`log_pdf` takes states (N, n) and times (N,), in the user's coordinates and time.

    Args:
        offset: The user's time at the solver's t = 0.
        positive: The coordinates that the solver takes as logarithms.
    """

    has_error_bound = False
    log_pdf: LogPdf
    # For t and each coordinate, whether the function rounds it to float32.
    _rounds: Tensor
    # Its values when it was given, by which a later change is seen.
    _certified: Tensor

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
                self._certified = probe_values(self)
                return self._examine()
            except InputError:
                raise
            except Exception as error:
                failures.append(error)
        raise InputError(
            f"log_pdf failed on x of shape (N, {self.dimension}) and t of shape (N,): "
            f"{cause_of(failures[0])}"
        ) from failures[0]

    @torch.no_grad()
    def _examine(self) -> None:
        """Refuses values that depend on more than the point, and finds what it rounds."""
        generator = stream(0, "saved model")
        time = self.frame.clock.time(uniform((_TRIALS,), generator))
        x = self.frame.decode(time, normal((_TRIALS, 1, self.dimension), generator))
        states = Logarithms(self.positive).inverse(x)[:, 0]
        points = torch.cat([time[:, None] + self.offset, states], 1)

        def values_at(points: Matrix) -> Tensor:
            t, x = (part.to(self._dtype, copy=True) for part in (points[:, 0], points[:, 1:]))
            return self.log_pdf(x, t).flatten().double().nan_to_num()

        values = values_at(points)
        if not torch.allclose(values_at(points), values, _SAME, _SAME):
            raise InputError("log_pdf is random, as with dropout. Put its network into eval()")
        halves = torch.cat([values_at(half) for half in points.chunk(2)])
        if not torch.allclose(halves, values, _SAME, _SAME):
            raise InputError(
                "log_pdf's value at a point depends on the other points. Put a network with batch "
                "norm into eval(), give each sum a dim, and use each point's own t"
            )
        columns = torch.eye(points.shape[1], dtype=torch.bool)
        rounded = (points.float().double().where(column, points) for column in columns)
        self._rounds = torch.tensor([values_at(one).equal(values) for one in rounded])

    def require_unchanged(self) -> None:
        """The user still holds the function, and may train it further."""
        if not has_values(self, self._certified):
            raise InputError(
                "log_pdf has changed since it was certified, so the bounds are not about it. "
                "Certify it again. To go on training a network, certify a copy.deepcopy of it"
            )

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
            residual = self.residual(self.frame.encode_slices(slices))[1]
        else:
            rate = self.frame.clock.rate(self.frame.clock.tau(slices.time))
            residual = relative_residual(self.log_density, slices)[1] * rate[:, None]
        return self._without_overflow(residual, slices)

    def spacing(self, points: Matrix) -> Matrix:
        sizes = points.abs()
        sizes[:, 0] = (points[:, 0] + self.offset).abs()
        sizes[:, 1:][:, self.positive] = 1.0  # A share of a number is a step of its logarithm.
        return torch.finfo(torch.float32).eps * sizes * self._rounds

    def export(self) -> PlainDict:
        return super().export() | {"given_values": self._certified}

    def take_parts(self, saved: PlainDict, log_pdf: Callable | None) -> None:
        if log_pdf is None:
            raise InputError(
                "this solution certifies a function of yours, which no file holds: open it with "
                "lfp.load(folder, log_pdf=...)"
            )
        self.use(log_pdf)
        if not has_values(self, saved["given_values"]):
            raise InputError("log_pdf is not the function that this solution certified")
