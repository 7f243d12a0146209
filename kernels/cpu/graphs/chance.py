"""Random numbers inside kernels, from one word of state."""

from typing import Any

import numpy as np

from ..compiler import helper


@helper
def uniform(owner: Any) -> float:
    """The next number in (0, 1), by Knuth's 64-bit congruence on `owner.seed`."""
    owner.seed = owner.seed * 6364136223846793005 + 1442695040888963407
    return (np.float64((owner.seed >> 32) & 0xFFFFFFFF) + 0.5) / 4294967296.0
