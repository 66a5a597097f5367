"""Weil sequences, the peaks of the Heisenberg-Weil baseline (Fish et al., 2013)."""

import math

import numpy as np

from .._common.checks import FlagError


def prime_factors(number: int) -> list[int]:
    factors = []
    for factor in range(2, math.isqrt(number) + 1):
        while number % factor == 0:
            factors.append(factor)
            number //= factor
    return factors + [number] * (number > 1)


def is_prime(number: int) -> bool:
    return prime_factors(number) == [number]


def weil_peaks(length: int, count: int) -> np.ndarray:
    """(count, N) unit-energy multiplicative characters modulo the prime N.

    Row m is exp(j 2 pi (m + 1) log(n) / (N - 1)) with the discrete logarithm, and 0 at n = 0. Weil's bound
    keeps its sidelobes under about 2 / sqrt(N) on the whole plane.
    """
    if not is_prime(length):
        nearest = next(n for n in range(length, 2 * length) if is_prime(n))
        raise FlagError(f"Weil sequences need a prime length, not {length}: {nearest} would fit")
    if count > length - 2:
        raise FlagError(f"length {length} has only {length - 2} Weil sequences, not {count}")
    order = length - 1
    factors = set(prime_factors(order))
    generator = next(g for g in range(2, length) if all(pow(g, order // f, length) != 1 for f in factors))
    logarithm, power = np.zeros(length, np.int64), 1
    for exponent in range(order):
        logarithm[power] = exponent
        power = power * generator % length
    peaks = np.exp(2j * np.pi / order * (np.outer(np.arange(1, count + 1), logarithm) % order))
    peaks[:, 0] = 0
    return peaks / np.sqrt(order)
