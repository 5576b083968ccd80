"""Tensors by their shapes.

The axes are n for the state, N for paths, M for times and P for the points at each time. An axis
with a name has one size throughout a signature, and one that starts with _ may have any.
"""

from jaxtyping import Bool, Float, Int
from torch import Tensor

# Any number of states, and one value for each, such as its time.
States = Float[Tensor, "*#batch n"]
Values = Float[Tensor, "*#batch"]
# Paths at one time.
Particles = Float[Tensor, "N n"]
ParticleValues = Float[Tensor, " N"]
# Points that share their times in slices.
Times = Float[Tensor, " M"]
SliceStates = Float[Tensor, "#M #P n"]
SliceValues = Float[Tensor, "#M #P"]
# A mixture of K components at each time.
MixtureWeights = Float[Tensor, "M K"]
MixtureMeans = Float[Tensor, "M n K"]
MixtureFactors = Float[Tensor, "M n n K"]

Scalar = Float[Tensor, ""]
Vector = Float[Tensor, " _size"]
Vectors = Float[Tensor, "... _size"]
Matrix = Float[Tensor, "_rows _columns"]
Matrices = Float[Tensor, "... _rows _columns"]
Mask = Bool[Tensor, "..."]
Indices = Int[Tensor, "..."]
