"""The diagonal of a Jacobian at many points, in few passes of autograd where it is sparse."""

import weakref

import torch

from lightning_fp.tensors import Indices, Mask, States, Values, Vectors

# Of a point's largest slope. It is far above float64's rounding and far below any effect.
_ROUNDING = 1e-11


def gradient(value: Values, x: Vectors, *, create_graph: bool = False) -> Vectors:
    """The gradient of each point's `value` at its own point: zero if it does not depend on `x`."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        value.sum(), x, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


class Colouring:
    """Groups of a field's coordinates that do not read each other, so that one pass serves each.

    The groups are a guess from earlier calls (Curtis, Powell and Reid, 1974). Each call tests them
    at its own points, by a second pass with unequal weights, and takes n passes if they fail.
    """

    def __init__(self, dimension: int) -> None:
        self._linked = torch.zeros(dimension, dimension, dtype=torch.bool)
        self._groups: list[Indices] | None = None
        # Powers of two change no rounding, so the two passes agree even where terms cancel.
        ranks = torch.randperm(dimension, generator=torch.Generator().manual_seed(0))
        self._weights = 2.0 ** (ranks - dimension // 2).double()

    def diagonal(self, field: States, x: States, *, create_graph: bool = False) -> States:
        """∂fieldᵢ/∂xᵢ, of shape (..., n)."""
        if not (field.requires_grad and field.numel()):
            return torch.zeros_like(x)
        if self._groups is not None and 2 * len(self._groups) < len(self._linked):
            found = self._by_groups(self._groups, field, x, create_graph)
            if found is not None:
                return found
        return self._one_by_one(field, x, create_graph)

    def _by_groups(
        self, groups: list[Indices], field: States, x: States, create_graph: bool
    ) -> States | None:
        def pulled(weights: Vectors, keep_graph: bool) -> States:
            seed = weights.to(field).expand_as(field)
            return torch.autograd.grad(
                field, x, seed, retain_graph=True, create_graph=keep_graph, materialize_grads=True
            )[0]

        plain = weighted = x.new_zeros(())
        for group in groups:
            member = torch.zeros(len(self._linked), dtype=torch.bool).index_fill(0, group, True)
            plain = pulled(member, create_graph).where(member, plain)
            weighted = pulled(member * self._weights, False).where(member, weighted)
        slopes = plain.detach()
        gaps = (weighted / self._weights - slopes).abs_().amax(-1)
        # A point with a slope that is not finite has no use, however it was found.
        sound = (gaps <= _ROUNDING * slopes.abs().amax(-1)) | ~slopes.sum(-1).isfinite()
        return plain if sound.all() else None

    def _one_by_one(self, field: States, x: States, create_graph: bool) -> States:
        slopes, reads = [], []
        for i, row in enumerate(field.unbind(-1)):
            whole = gradient(row, x, create_graph=create_graph)
            slopes.append(whole[..., i].clone())
            reads.append(whole.detach().reshape(-1, x.shape[-1]).abs().nansum(0) > 0)
        seen = torch.stack(reads)
        linked = self._linked | seen | seen.T
        if self._groups is None or not linked.equal(self._linked):
            self._linked = linked
            self._groups = _greedy_groups(linked)
        return torch.stack(slopes, -1)


def _greedy_groups(linked: Mask) -> list[Indices]:
    groups: list[list[int]] = []
    for i, row in enumerate(linked.tolist()):
        free = next((group for group in groups if not any(row[j] for j in group)), None)
        if free is None:
            groups.append([i])
        else:
            free.append(i)
    return [torch.tensor(group) for group in groups]


# Kept beside their SDEs and not in them, since an SDE's attributes are its user's, and are saved.
_COLOURINGS: dict[int, dict[tuple[str, int], Colouring]] = {}


def colouring_of(owner: object, name: str, dimension: int) -> Colouring:
    """The one that an SDE has for its field of that name."""
    if id(owner) not in _COLOURINGS:
        _COLOURINGS[id(owner)] = {}
        weakref.finalize(owner, _COLOURINGS.pop, id(owner), None)
    known = _COLOURINGS[id(owner)]
    if (name, dimension) not in known:
        known[name, dimension] = Colouring(dimension)
    return known[name, dimension]
