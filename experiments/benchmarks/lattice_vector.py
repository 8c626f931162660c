"""Construct the generating vector of `jaxmc.Lattice`, and write it into the package.

It is built component by component, to be good for every power of two of points at once (Cools, Kuo
and Nuyens, 2006). The odd numbers modulo 2^m are ±5^j, so one FFT tries every candidate.
"""

import math
import pathlib

import numpy as np

PATH = pathlib.Path(__file__).parents[2] / "jaxmc" / "samplers" / "lattice_vector.txt"
DIM = 256
LEAST_BITS, BITS = 6, 22
REWEIGHTED = 32


def kernel(residues, bits):
    """The sum of exp(2πihx) / h² over whole h but zero, at x = residues / 2^bits."""
    x = residues % 2**bits / 2**bits
    return 2 * math.pi**2 * (x * x - x + 1 / 6)


def weights(dim):
    """How much each of the first `dim` axes counts, when the last of them is chosen.

    An integrand of few axes may couple them all, and one of many seldom couples more than a few.
    """
    later = np.maximum(np.arange(1, dim + 1) / REWEIGHTED, 1)
    return min(0.5, 1.5 / min(dim, REWEIGHTED)) / later


def construct(dim, bits):
    units = np.ones(1, np.int64)
    while len(units) < 2 ** (bits - 2):
        units = np.concatenate([units, units * pow(5, len(units), 2**bits) % 2**bits])
    # Level m holds the points that a rule of 2^m has and one of 2^(m - 1) lacks, up to a sign.
    levels = {m: units[: 2 ** (m - 2)] for m in range(2, bits + 1)}
    spectra = {m: np.fft.rfft(kernel(points, m)) for m, points in levels.items()}
    vector, products = [1], {}
    for axis in range(1, dim):
        gamma = weights(axis + 1)
        for m, points in levels.items():
            first = 0 if axis <= REWEIGHTED else axis - 1
            products[m] = products[m] if first else 1.0
            for j in range(first, axis):
                products[m] = products[m] * (1 + gamma[j] * kernel(points * vector[j], m))
        ends = kernel(np.arange(2), 1)
        added = np.prod(1 + np.outer(ends, gamma[:axis]), axis=1) @ ends * np.ones(1)
        regret = np.zeros(1)
        for m, points in levels.items():
            sums = np.fft.irfft(np.fft.rfft(products[m]).conj() * spectra[m], max(len(points), 2))
            added = np.resize(added, len(points)) + 2 * sums[: len(points)]
            # The squared error that this axis adds, over the least that any candidate would.
            excess = np.log(np.maximum(added, 1e-300) / max(added.min(), 1e-300))
            regret = np.resize(regret, len(points)) + (m >= LEAST_BITS) * excess**2
        vector.append(int(units[np.argmin(regret)]))
    return vector


if __name__ == "__main__":
    rows = np.reshape(construct(DIM, BITS), (-1, 8))
    np.savetxt(PATH, rows, "%7d", header="Written by experiments/lattice_vector.py.")
