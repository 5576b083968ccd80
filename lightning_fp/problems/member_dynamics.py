"""The drift and the noise of all members of a family at once, from a class written for numbers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_fp.errors import InputError, cause_of
from lightning_fp.numerics.traced import Traced
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.ito_form import ItoForm, is_stratonovich, ito_form
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.user_code import in_float64
from lightning_fp.tensors import Matrices, Matrix, Particles, States, Values

# From a value for each parameter, numbers or tensors, to the user's SDE.
Maker = Callable[[Sequence[Any]], SDE]

_SAME = 1e-5  # As a share. A class written for numbers may round them to float32.
# These refuse to mix a class's float32 weights with float64 states.
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "dot", "linear", "einsum"}
_READING = {"numpy", "__array__", "__dlpack__", "tolist"}
_MODULE_TABLES = "_parameters", "_buffers"  # Where an `nn.Module` keeps its tensors.


class _KeepingTensors(TorchFunctionMode):
    """Lets `torch.tensor([[0.0], [self.sigma]])` and its like take tensors in place of numbers."""

    def __torch_function__(
        self, function: Callable, types: object, given: Any = (), named: Any = None
    ) -> Any:
        named, name = named or {}, getattr(function, "__name__", "")
        # A traced tensor has no memory of its own, and reading that can end the process.
        if name in _READING and is_functorch_wrapped_tensor(given[0]):
            raise TypeError("a tensor is taken out of torch")
        if name in ("tensor", "as_tensor", "new_tensor") and _holds_tensor(given[-1:]):
            return _stacked(given[-1])
        if name in ("full", "full_like", "new_full"):
            if isinstance(value := named.get("fill_value"), Tensor):
                return function(*given, **named | {"fill_value": 1.0}) * value
            if "fill_value" not in named and isinstance(given[-1], Tensor):
                return function(*given[:-1], 1.0, **named) * given[-1]
        if name in _PRODUCTS:
            given = tree_map_only(Tensor, Tensor.double, given)
        return function(*given, **named)


def _holds_tensor(data: object) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_holds_tensor, data))
    return isinstance(data, Tensor)


def _stacked(data: Any) -> Tensor:
    if isinstance(data, list | tuple):
        return torch.stack([*map(_stacked, data)])
    return data.double() if isinstance(data, Tensor) else torch.tensor(data, dtype=torch.float64)


def _numbers_in(value: object) -> str:
    """As text, in which NaN equals itself. Other objects count as the same."""
    arrays = Tensor | np.ndarray | np.generic
    leaves = [one.tolist() if isinstance(one, arrays) else one for one in tree_leaves(value)]
    return repr([one for one in leaves if isinstance(one, list | int | float)])


def with_attributes(sde: SDE, names: Sequence[str], others: Sequence[SDE]) -> Maker:
    """Passes the constructor by, and so its checks and its `float`.

    What differs among the other members was derived from the parameters, and would be stale. It is
    taken away, since it may act only at states that no comparison visits.
    """

    def is_stale(name: str) -> bool:
        return len({_numbers_in(getattr(one, name, None)) for one in others}) > 1

    tables = [table for table in _MODULE_TABLES if table in vars(sde)]
    own = {*vars(sde), *(name for table in tables for name in vars(sde)[table])}
    stale = {*filter(is_stale, own - {*names, *tables, "_made_with"})}

    def made(values: Sequence[Any]) -> SDE:
        copied = copy.copy(sde)
        for name in stale:
            # Not None, which a class may take for a term that is switched off.
            object.__setattr__(copied, name, object())
        for name, value in zip(names, values, strict=True):
            object.__setattr__(copied, name, value)
        return copied

    return made


@dataclass(frozen=True)
class MemberDynamics:
    """f and g in Itô's form, of a state, a time and the parameters. It needs no user's class."""

    _drift: Traced
    _diffusion: Traced

    @classmethod
    def of(cls, makers: Sequence[Maker], x: Particles, parameters: Matrix) -> "MemberDynamics":
        """By the first of the makers that agrees, at those members, with the first on numbers."""
        plain = [in_float64(makers[0](row)) for row in parameters.tolist()]
        name, causes = type(plain[0]).__name__, []
        for make in makers:
            try:
                found = cls._traced(make, plain[0], x, parameters[0])
                found._require_same(plain, x, parameters)
            except Exception as error:
                causes.append(cause_of(error))
                continue
            if found._drift.reads(1) or found._diffusion.reads(1):
                raise InputError(
                    f"{name} depends on t, so its transitions depend on when they start, and a "
                    "family has no input for that. Solve each start as a Problem"
                )
            return found
        raise InputError(
            f"{name} cannot take its parameters in batches. Let it compute with them in torch, as "
            "in `self.rate ** 0.5` or `torch.where`, and not with `math`, NumPy, `float` or `if`. "
            f"It failed with {causes[0][:150]}"
        )

    @classmethod
    def _traced(cls, make: Maker, plain: SDE, x: Particles, row: Tensor) -> "MemberDynamics":
        form = ito_form(plain, x[None], at(x[None], 0.0))
        is_diagonal = isinstance(form, ItoForm) and form.diagonal

        def diffusion(x: Tensor, t: Tensor, row: Tensor) -> Tensor:
            with _KeepingTensors():
                sde = ItoForm(_promoted(make(row.unbind())), is_diagonal)
                return noise_matrix(sde, x[None], t)[0]

        def drift(x: Tensor, t: Tensor, row: Tensor) -> Tensor:
            with _KeepingTensors():
                own = _promoted(make(row.unbind())).drift(x[None], t)[0].to(x)
            if not is_stratonovich(plain):
                return own
            slopes = torch.func.jacrev(diffusion)(x, t, row)
            return own + (slopes * diffusion(x, t, row).T).sum((1, 2)) / 2

        inputs = x[0].clone(), x.new_zeros(1), row.clone()
        return cls(Traced.of(drift, *inputs), Traced.of(diffusion, *inputs))

    def _require_same(self, plain: list[SDE], x: Particles, parameters: Matrix) -> None:
        for sde, row in zip(plain, parameters, strict=True):
            sde, rows = ito_form(sde, x[None], at(x[None], 0.0)), row.expand(len(x), -1)
            due = sde.drift(x, at(x, 0.0)).to(x), noise_matrix(sde, x, at(x, 0.0))
            for own, true in zip((self.drift(x, rows), self.diffusion(x, rows)), due, strict=True):
                allowed = _SAME * true.nan_to_num().abs().amax(0)
                if ((own - true).abs() > allowed).any() or (own.isnan() != true.isnan()).any():
                    raise InputError("its values for tensors differ from those for numbers")

    def drift(self, x: Particles, parameters: Matrix) -> Particles:
        """For states (N, n), each with its own parameters (N, k)."""
        return self._drift(x, x.new_zeros(len(x), 1), parameters)

    def diffusion(self, x: Particles, parameters: Matrix) -> Matrices:
        return self._diffusion(x, x.new_zeros(len(x), 1), parameters)

    def export(self) -> list[PlainDict]:
        return [self._drift.export(), self._diffusion.export()]

    @classmethod
    def restored(cls, saved: list[PlainDict]) -> "MemberDynamics":
        return cls(*(Traced(**one) for one in saved))


def _promoted(sde: SDE) -> SDE:
    """With its tensors in float64. Unlike `in_float64`, it keeps them tied to the parameters."""
    copied = copy.copy(sde)
    for name, value in {**vars(type(sde)), **vars(sde)}.items():
        if isinstance(value, Tensor) and value.is_floating_point():
            vars(copied)[name] = value.double()
    return copied


class Members(SDE):
    """Members of a family as one SDE. With several, the states (M, P, n) have a slice for each.

    Args:
        parameters: (M, k).
        positive: These coordinates are taken as logarithms.
    """

    def __init__(
        self, dynamics: MemberDynamics, parameters: Matrix, positive: Sequence[int] = ()
    ) -> None:
        self._dynamics = dynamics
        self._parameters = parameters
        self._logs = Logarithms(list(positive))

    def _flat(self, y: States) -> tuple[Particles, Matrix, Particles | float]:
        """The states, their parameters, and the slope of each coordinate of y in x."""
        rows = self._parameters[0] if len(self._parameters) == 1 else self._parameters[:, None]
        rows = rows.expand(*y.shape[:-1], -1).reshape(-1, rows.shape[-1])
        x = y.reshape(-1, y.shape[-1])
        if self._logs.is_identity:
            return x, rows, 1.0
        x = self._logs.inverse(x)
        return x, rows, x.where(self._logs.mask(x), 1.0).reciprocal()

    def drift(self, x: States, t: Values) -> States:
        own, rows, slopes = self._flat(x)
        drift = self._dynamics.drift(own, rows) * slopes
        if not self._logs.is_identity:
            variances = self._dynamics.diffusion(own, rows).square().sum(-1) * slopes**2
            drift = drift - self._logs.mask(own) * variances / 2
        return drift.reshape(x.shape)

    def diffusion(self, x: States, t: Values) -> Matrices:
        own, rows, slopes = self._flat(x)
        noise = self._dynamics.diffusion(own, rows)
        noise = noise * slopes[..., None] if isinstance(slopes, Tensor) else noise
        return noise.reshape(*x.shape, noise.shape[-1])
