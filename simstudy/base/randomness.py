"""The source of all random numbers in simstudy."""

import hashlib

import numpy as np


def random_stream(*key: int | str) -> np.random.Generator:
    """Return a random number generator that is seeded by the key alone, so equal keys give equal draws."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:16], "big"))
