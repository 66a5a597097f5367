"""Pseudo-random values that both ends of a link can make.

They come from SHAKE-128, which is a standard. NumPy's generators may change between its versions.
"""

import hashlib

import numpy as np


def random_bytes(name: str, count: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(name.encode()).digest(count), np.uint8)


def random_bits(name: str, count: int) -> np.ndarray:
    return random_bytes(name, count) & 1


def random_order(name: str, count: int) -> np.ndarray:
    """A permutation of range(count)."""
    return np.argsort(random_bytes(name, 4 * count).view("<u4"), kind="stable")


def whitened(data: bytes, name: str) -> bytes:
    """Whitening twice under one name gives the data back."""
    return (np.frombuffer(data, np.uint8) ^ random_bytes(name, len(data))).tobytes()
