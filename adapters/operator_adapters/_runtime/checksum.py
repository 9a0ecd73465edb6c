"""Checksums, which show whether arrays that are shared with the user have been changed in place."""

import numpy as np

from .blocks import Array
from .compiled import compiled


@compiled
def _sum_of_hashes(words: Array) -> np.uint64:
    total = np.uint64(0)
    for place in range(len(words)):
        # The place is hashed too, so that exchanging two words changes the sum.
        state = (np.uint64(place) << np.uint64(32)) | np.uint64(words[place])
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        total += (state ^ (state >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
    return total


def checksum(array: Array) -> int:
    """Return 64 bits that depend on every bit of an array, from one pass over its memory."""
    flat = np.asarray(array).ravel(order="K")
    words = (flat if flat.itemsize >= 4 else flat.astype(np.float32)).view(np.uint32)
    words.flags.writeable = False  # one compiled signature, whatever the input's flags
    return int(_sum_of_hashes(words))
