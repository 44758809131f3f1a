"""Names for the array types that the engine passes around, and a quick `clip`."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]

try:
    # What `np.clip` calls, at under half the cost on a short vector.
    from numpy._core.umath import clip  # type: ignore[attr-defined]
except ImportError:
    clip = np.clip
