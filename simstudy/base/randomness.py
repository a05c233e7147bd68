"""Where every random number comes from."""

import hashlib

import numpy as np


def random_stream(*key: int | str) -> np.random.Generator:
    """A generator that depends on the key alone."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:16], "big"))
