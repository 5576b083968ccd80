"""NumPy arrays by their shapes. This module serves those that are to load without torch."""

import numpy as np
from jaxtyping import Bool, Float, Int

Array = Float[np.ndarray, "..."]
VectorArray = Float[np.ndarray, " _size"]
MatrixArray = Float[np.ndarray, "_rows _columns"]
StackedArray = Float[np.ndarray, "_stack _rows _columns"]
MaskArray = Bool[np.ndarray, "..."]
IndexArray = Int[np.ndarray, "..."]
