"""A test integral, and the pieces that several kinds are built from."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import integrate, special

PI = math.pi
LOG_ROOT_2PI = math.log(2 * PI) / 2
INF = math.inf


@dataclass(frozen=True)
class Problem:
    name: str
    f: Callable
    dim: int
    exact: float
    lower: float = 0.0
    upper: float = 1.0
    gaussian: bool = False  # True: the mean of f under a standard normal, not a box integral
    held_out: bool = False  # True: it has guided no choice of method or constant


def held_out(problem):
    """Try a method on such a problem only once the method is done."""
    return replace(problem, held_out=True)


def genz(family, d, difficulty, seed):
    """One of Genz's six families, with random shape a (summing to difficulty) and shift u."""
    rng = np.random.default_rng(seed)
    a, u = rng.uniform(0.2, 1, d), rng.uniform(0.2, 0.8, d)
    a *= difficulty / a.sum()
    if family == "oscillatory":
        f = lambda xp, x: xp.cos(2 * math.pi * u[0] + (a * x).sum(-1))
        exact = (np.exp(2j * math.pi * u[0]) * np.prod((np.exp(1j * a) - 1) / (1j * a))).real
    elif family == "product":
        f = lambda xp, x: (1 / (a**-2 + (x - u) ** 2)).prod(-1)
        exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
    elif family == "corner":
        f = lambda xp, x: (1 + (a * x).sum(-1)) ** (-d - 1.0)
        q = [Fraction(v) for v in a]  # the alternating sum cancels, so take it exactly
        corners = itertools.product((0, 1), repeat=d)
        total = sum((-1) ** sum(v) / Fraction(1 + sum(itertools.compress(q, v))) for v in corners)
        exact = total / (math.factorial(d) * math.prod(q))
    elif family == "gaussian":
        f = lambda xp, x: xp.exp(-((a * (x - u)) ** 2).sum(-1))
        exact = np.prod(
            math.sqrt(math.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u))
        )
    elif family == "kink":
        f = lambda xp, x: xp.exp(-(a * xp.abs(x - u)).sum(-1))
        exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
    elif family == "step":
        u[2:] = 1
        f = lambda xp, x: xp.exp((a * x).sum(-1)) * (x <= u).all(-1)
        exact = np.prod(np.expm1(a * u) / a)
    else:
        raise ValueError(family)
    return Problem(f"genz_{family}{d}", f, d, float(exact))


def norm2(x):
    return (x * x).sum(-1)


def side(centre, rate):
    """The integral of exp(-rate (x - centre)^2) over [0, 1]."""
    root = np.sqrt(rate)
    return (
        math.sqrt(PI) / (2 * root) * (special.erf(root * centre) + special.erf(root * (1 - centre)))
    )


def log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd) - LOG_ROOT_2PI


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-13, limit=200)[0]


def power_of_plane(slope, offset, power):
    """The integral of |slope . x - offset|^power over the cube: d antiderivatives, at corners."""
    d = len(slope)
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    s = corners @ slope - offset
    terms = (-1.0) ** (d - corners.sum(1)) * np.sign(s) ** d * np.abs(s) ** (power + d)
    return float(math.fsum(terms) / (slope.prod() * special.poch(power + 1, d)))


def gaps(xp, x):
    return xp.abs(xp.diff(x[..., np.transpose(np.triu_indices(x.shape[-1], 1))])).prod((-2, -1))
