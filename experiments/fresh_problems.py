"""Cusps, cuts, singular corners, modes and ridges, with values good to 12 digits."""

import itertools
import math

import numpy as np
from scipy import integrate, special, stats

from .problems import Problem
from .published import LOG_ROOT_2PI, PI, log_normal, norm2, side


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-13, limit=200)[0]


def power_of_plane(slope, offset, power):
    """The integral of |slope . x - offset|^power over the cube: d antiderivatives, at corners."""
    d = len(slope)
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    s = corners @ slope - offset
    terms = (-1.0) ** (d - corners.sum(1)) * np.sign(s) ** d * np.abs(s) ** (power + d)
    return float(math.fsum(terms) / (slope.prod() * special.poch(power + 1, d)))


def cone():
    """exp(-7 r) is a mixture over t of exp(-t r^2), whose integrals are products of erf."""
    centre = np.array([0.31, 0.58, 0.44, 0.73])
    density = lambda t: 7 / (2 * math.sqrt(PI)) * t**-1.5 * math.exp(-49 / (4 * t))
    exact = quad(
        lambda s: math.exp(s) * density(math.exp(s)) * side(centre, math.exp(s)).prod(), -4, 25
    )
    return Problem("cone4", lambda xp, x: xp.exp(-7 * xp.sqrt(norm2(x - centre))), 4, exact)


def crease():
    """A square-root cusp along an oblique plane."""
    slope = np.array([1.0, -0.7, 1.6])
    f = lambda xp, x: xp.sqrt(xp.abs((slope * x).sum(-1) - 0.65))
    return Problem("crease3", f, 3, power_of_plane(slope, 0.65, 0.5))


def hyperbolic_cut():
    """Each -log x is exponential, at its own rate, so their sum is hypoexponential."""
    rate, cut = np.array([1.5, 3.0, 1.0, 4.0, 2.0]), 0.04
    tail = sum(cut**a * math.prod(b / (b - a) for b in rate if b != a) for a in rate)
    f = lambda xp, x: (rate * x ** (rate - 1)).prod(-1) * (x.prod(-1) > cut)
    return Problem("hyperbolic_cut5", f, 5, float(1 - tail))


def torus():
    """The mass of a torus whose density grows along its axis. Pappus's theorem, and a Bessel I1."""

    def f(xp, x):
        height = x[..., 2] - 0.2
        inside = (xp.sqrt(norm2(x[..., :2] - np.array([0.05, -0.08]))) - 0.6) ** 2 + height**2
        return xp.exp(4 * height) * (inside < 0.25**2)

    return Problem("torus3", f, 3, float(PI**2 * 0.6 * 0.25 * special.i1(1.0)), -1.0, 1.0)


def corner():
    """A pole at the corner (0, 1, 0, 1), with infinite variance."""
    slope, pole = np.array([1.0, 2.0, 0.75, 1.5]), np.array([0.0, 1.0, 0.0, 1.0])
    f = lambda xp, x: (slope * xp.abs(x - pole)).sum(-1) ** -2.5
    return Problem("corner_pole4", f, 4, power_of_plane(slope, 0.0, -2.5))


def beukers():
    """1 / (1 - (1 - xy) z), infinite on two edges. Integrating z and expanding gives 2 zeta(3)."""
    f = lambda xp, x: 1 / (1 - x[..., 2] + x.prod(-1))
    return Problem("beukers3", f, 3, float(2 * special.zeta(3)))


def shells():
    """Two thin spherical shells, 15 widths from the walls. A normal's fourth moment in radius."""
    centre = np.array([0, 0, 3.5, 0, 0])
    shell = lambda xp, x: xp.exp(log_normal(xp.sqrt(norm2(x)), 2.0, 0.1))
    exact = 2 * (8 * PI**2 / 3) * (2**4 + 6 * 2**2 * 0.1**2 + 3 * 0.1**4)
    f = lambda xp, x: shell(xp, x - centre) + shell(xp, x + centre)
    return Problem("shells5", f, 5, exact, -7.0, 7.0)


def tilted_modes():
    """Four normal densities with their own axes and weights, 8 or more widths from the walls."""
    rng, weights = np.random.default_rng(1), (0.45, 0.3, 0.2, 0.05)
    centres, widths = rng.uniform(-4, 4, (4, 7)), rng.uniform(0.25, 0.75, (4, 7))
    axes = np.linalg.qr(rng.normal(size=(4, 7, 7))).Q

    def f(xp, x):
        modes = zip(weights, centres, axes, widths, strict=True)
        return sum(w * xp.exp(log_normal((x - c) @ q, 0, s).sum(-1)) for w, c, q, s in modes)

    return Problem("tilted_modes7", f, 7, 1.0, -10.0, 10.0)


def chirp():
    """A wave that quickens towards a corner. The integral over x is elementary."""
    f = lambda xp, x: xp.exp(-x[..., 0]) * (1 + xp.cos(30 * x[..., 0] * x[..., 1] + x[..., 1] ** 2))
    wave = lambda y: (np.exp(1j * y * y) * np.expm1(30j * y - 1) / (30j * y - 1)).real
    return Problem("chirp2", f, 2, quad(lambda y: wave(y) - math.expm1(-1), 0, 1))


def ising():
    """The Ising-class integral C_6, which is also 2^6 / 6! times the integral of t K0(t)^6."""

    def f(xp, x):
        return 2 / ((1 + xp.cumprod(x, -1).sum(-1)) * (1 + xp.cumprod(x[..., ::-1], -1).sum(-1)))

    moment = quad(lambda s: math.exp(2 * s) * special.k0(math.exp(s)) ** 6, -40, 4)
    return Problem("ising5", f, 5, 2**6 / math.factorial(6) * moment)


def paraboloid():
    """Failure inside an oblique paraboloid. A 1-D rule over the squared distance off its axis."""
    axis = np.array([3.0, -1, 2, 0.5, -2, 1, -0.5, 1.5])
    axis /= np.linalg.norm(axis)

    def f(xp, z):
        along = (axis * z).sum(-1)
        return 1.0 * (along > 3 + 0.12 * (norm2(z) - along**2))

    exact = quad(lambda s: stats.chi2.pdf(s, 7) * special.ndtr(-3 - 0.12 * s), 0, 120)
    return Problem("paraboloid8", f, 8, exact, gaussian=True)


def tie_rod():
    """Strength times area falls below the load. Given the strength, the margin is normal."""

    def f(xp, z):
        return 1.0 * ((1 + 0.16 * z[..., 0]) * (1 + 0.14 * z[..., 1]) < 0.25 + 0.04 * z[..., 2])

    fails = lambda strength: special.ndtr((0.25 - strength) / math.hypot(0.14 * strength, 0.04))
    exact = quad(lambda z: stats.norm.pdf(z) * fails(1 + 0.16 * z), -12, 12)
    return Problem("tie_rod3", f, 3, exact, gaussian=True)


def late_funnel():
    """The fifth coordinate sets the others' scales. A 1-D rule over it takes in the walls."""
    mean, rate = np.array([1.0, -2, 0.5, 0, 3, -1]), np.array([0.5, 0.5, 0.3, 0.7, 0.5, -0.4])

    def f(xp, x):
        v, y = x[..., 4], x[..., np.array([0, 1, 2, 3, 5, 6])]
        log_sd = rate * v[..., None]
        rest = -norm2((y - mean) * xp.exp(-log_sd)) / 2 - log_sd.sum(-1) - 6 * LOG_ROOT_2PI
        return xp.exp(log_normal(v, -0.5, 1.5) + rest)

    def marginal(v):
        each = stats.norm.cdf([[-12], [12]], mean, np.exp(rate * v))
        return stats.norm.pdf(v, -0.5, 1.5) * (each[1] - each[0]).prod()

    return Problem("late_funnel7", f, 7, quad(marginal, -12, 12), -12.0, 12.0)


def bent_ridge():
    """A chain of conditional normal densities, out of order, so the integral is 1."""

    def f(xp, x):
        a, b, c, d, e, g = (x[..., k] for k in (3, 0, 5, 1, 4, 2))
        return xp.exp(
            log_normal(a, 0.5, 0.8)
            + log_normal(b, a * a - 1, 0.2)
            + log_normal(c, xp.sin(2 * a), 0.15)
            + log_normal(d, 0.5 * b - c, 0.4)
            + log_normal(e, -0.5, 1.0)
            + log_normal(g, 0.6 * a * e, 0.25)
        )

    return Problem("bent_ridge6", f, 6, 1.0, -math.inf, math.inf)


def lookback(d=32, spot=100.0, rate=0.04, vol=0.25):
    """A one-year put struck at the highest price, the first included. Spitzer's recursion."""
    drift, t = rate - vol**2 / 2, np.arange(1, d + 1) / d
    z = drift * np.sqrt(t) / vol
    gain = special.ndtr(-z) + np.exp(rate * t) * special.ndtr(z + vol * np.sqrt(t))
    highest = [1.0]  # the mean of the highest price over the first, after 0, 1, ... steps
    for k in range(1, d + 1):
        highest.append(gain[:k] @ highest[::-1] / k)

    def f(xp, z):
        path = xp.exp(xp.cumsum(drift / d + vol / d**0.5 * z, -1))
        return spot * math.exp(-rate) * (xp.maximum(path.max(-1), 1) - path[..., -1])

    exact = spot * (math.exp(-rate) * highest[-1] - 1)
    return Problem(f"lookback{d}", f, d, float(exact), gaussian=True)


def random_effects(d=40):
    """A logistic likelihood with one shared effect, last, and one for each outcome. A 2-D rule."""
    sign, offset = np.where(np.arange(d - 1) % 4, 1.0, -1.0), np.linspace(-1, 1, d - 1)

    def chance(xp, shared, own):
        return 1 / (1 + xp.exp(-sign * (offset + 0.8 * shared + 0.6 * own)))

    nodes = np.arange(-100, 101) / 10
    weights = stats.norm.pdf(nodes) / 10
    exact = weights @ (weights @ chance(np, nodes[:, None, None], nodes[:, None])).prod(-1)
    f = lambda xp, z: chance(xp, z[..., -1:], z[..., :-1]).prod(-1)
    return Problem(f"random_effects{d}", f, d, float(exact), gaussian=True)


FRESH = [
    cone(),
    crease(),
    hyperbolic_cut(),
    torus(),
    corner(),
    beukers(),
    shells(),
    tilted_modes(),
    chirp(),
    ising(),
    paraboloid(),
    tie_rod(),
    late_funnel(),
    bent_ridge(),
    lookback(),
    random_effects(),
]
