"""Names for the kinds of value that flow through the package."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " size"]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]

# Known values are worked out by NumPy, and traced ones by the same code in JAX.
HostOrDevice: TypeAlias = np.ndarray | Array
# One real number, as a user gives it. As a JAX array it can be traced and differentiated.
Real: TypeAlias = float | np.floating | Array
Times: TypeAlias = Real | Sequence[Real] | np.ndarray
