"""One peak or several, and other concentrated densities."""

import math

import numpy as np
from scipy import special, stats

from .base import INF, PI, Problem, genz, held_out, log_normal, norm2, quad, side

_RANDOM = np.random.default_rng(0)


def peaks(name, centres, width):
    """The mean of normalised Gaussian peaks on the unit cube."""
    centres = np.asarray(centres, float)
    d = centres.shape[1]
    log_norm = -d * math.log(width * math.sqrt(math.pi))

    def f(xp, x):
        terms = (xp.exp(log_norm - ((x - c) ** 2).sum(-1) / width**2) for c in centres)
        return sum(terms) / len(centres)

    mass = (special.erf(centres / width) + special.erf((1 - centres) / width)) / 2
    return Problem(name, f, d, float(mass.prod(1).mean()))


def hartmann():
    height = np.array([1.0, 1.2, 3.0, 3.2])
    rate = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centre = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    f = lambda xp, x: -(height * xp.exp(-(rate * (x[..., None, :] - centre) ** 2).sum(-1))).sum(-1)
    return Problem("hartmann6", f, 6, -float(height @ side(centre, rate).prod(1)))


def eggbox(xp, x):
    return xp.exp((2 + xp.cos(x / 2).prod(-1)) ** 5 - 243) / (10 * PI) ** 2


def correlated(d, rho, width):
    """A normalised, equicorrelated Gaussian well inside the cube."""
    cov = width**2 * ((1 - rho) * np.eye(d) + rho)
    precision, centre = np.linalg.inv(cov), np.linspace(0.35, 0.6, d)
    log_norm = np.linalg.slogdet(2 * math.pi * cov)[1] / 2

    def f(xp, x):
        return xp.exp(-(((x - centre) @ precision) * (x - centre)).sum(-1) / 2 - log_norm)

    return Problem(f"correlated{d}", f, d, 1.0)


def uneven_peaks(xp, x):
    """A broad peak, and a narrow one with a twentieth of its mass."""
    bump = lambda c, w: xp.exp(-((x - c) ** 2).sum(-1) / w**2) / (w * math.sqrt(math.pi)) ** 3
    return bump(0.4, 0.08) + 0.05 * bump(0.8, 0.025)


def log_equicorrelated(xp, x):
    """The log density of a normal whose correlations are all 1/2."""
    d = x.shape[-1]
    form = (x * x).sum(-1) - x.sum(-1) ** 2 / (d + 1)
    return -form - (d * math.log(math.pi) + math.log(d + 1)) / 2


def tilted_modes():
    """Four normal densities with their own axes and weights, 8 or more widths from the walls."""
    rng, weights = np.random.default_rng(1), (0.45, 0.3, 0.2, 0.05)
    centres, widths = rng.uniform(-4, 4, (4, 7)), rng.uniform(0.25, 0.75, (4, 7))
    axes = np.linalg.qr(rng.normal(size=(4, 7, 7))).Q

    def f(xp, x):
        modes = zip(weights, centres, axes, widths, strict=True)
        return sum(w * xp.exp(log_normal((x - c) @ q, 0, s).sum(-1)) for w, c, q, s in modes)

    return Problem("tilted_modes7", f, 7, 1.0, -10.0, 10.0)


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


def diagonal_cusps(d=8, rate=50.0):
    """Lepage's three exponential peaks (2021). Each is a mixture of Gaussians."""
    centres = (0.23, 0.39, 0.74)
    density = lambda t: rate / (2 * math.sqrt(PI)) * t**-1.5 * math.exp(-(rate**2) / (4 * t))
    inside = lambda t: t * density(t) * sum(side(c, t) ** d for c in centres)
    f = lambda xp, x: sum(xp.exp(-rate * xp.sqrt(norm2(x - c))) for c in centres)
    return Problem(f"diagonal_cusps{d}", f, d, quad(lambda s: inside(math.exp(s)), 0, 25))


def label_switching(d=4, prior=3.0, sd=0.6):
    """The evidence of a normal mixture, after Neal (1999). A sum over every allocation."""
    y = np.array([-4.2, -3.6, -1.3, -0.8, 1.4, 1.9, 4.1, 4.7])
    member = np.indices((d,) * len(y)).reshape(len(y), -1).T == np.arange(d)[:, None, None]
    shrink = 1 + member.sum(-1) * (prior / sd) ** 2
    gain = ((member @ y * prior / sd**2) ** 2 / shrink - np.log(shrink)).sum(0) / 2
    exact = float(np.exp(gain + log_normal(y, 0, sd).sum()).mean())
    f = lambda xp, z: xp.exp(log_normal(y[:, None], prior * z[..., None, :], sd)).mean(-1).prod(-1)
    return Problem(f"label_switching{d}", f, d, exact, gaussian=True)


def double_well(d=16, step=0.25):
    """A periodic path in a double well (Creutz and Freedman, 1981). A transfer matrix's trace."""
    action = lambda a, b: (a - b) ** 2 / (4 * step) + step * (a * a - 2) ** 2
    t = np.arange(-50, 51) / 10
    exact = np.trace(np.linalg.matrix_power(np.exp(-action(t[:, None], t)) / 10, d))
    f = lambda xp, x: xp.exp(-action(x, xp.roll(x, 1, -1)).sum(-1))
    return Problem(f"double_well{d}", f, d, float(exact), -INF, INF)


def many_well(d=8):
    """The many-well density of Midgley and others (2023), with 16 unequal modes. A 1-D rule."""
    well = lambda a: 6 * a * a - a**4 + a / 2
    exact = (quad(lambda a: math.exp(well(a)), -5, 5) * math.sqrt(2 * PI)) ** (d // 2)
    f = lambda xp, x: xp.exp(well(x[..., ::2]).sum(-1) - norm2(x[..., 1::2]) / 2)
    return Problem(f"many_well{d}", f, d, exact, -INF, INF)


PROBLEMS = [
    peaks("peak4", [[0.5] * 4], 0.1),
    peaks("peak16", [[0.5] * 16], 0.2),
    peaks("camel8", [[1 / 3] * 8, [2 / 3] * 8], 0.2),
    peaks("three_peaks6", [[c] * 6 for c in (0.23, 0.39, 0.74)], 0.1),
    genz("gaussian", 10, 14.0, 4),
    # QMCPy integrand/hartmann6d.py, with the standard tables (recalled). Products of erf.
    hartmann(),
    # MultiNest's eggbox (PyMultiNest's demo), divided by e^243: log Z = 235.856. A periodic 2-D
    # rule.
    Problem("eggbox2", eggbox, 2, 0.0007895403101537186, 0.0, 10 * PI),
    Problem("orthant100", lambda xp, x: xp.exp(log_equicorrelated(xp, x)), 100, 1 / 101, -INF, 0.0),
    peaks("narrow_peak8", _RANDOM.uniform(0.1, 0.9, (1, 8)), 0.01),
    peaks("five_peaks4", _RANDOM.uniform(0.1, 0.9, (5, 4)), 0.05),
    peaks("twelve_peaks2", _RANDOM.uniform(0.1, 0.9, (12, 2)), 0.01),
    peaks("two_peaks20", [[0.35] * 20, [0.7] * 20], 0.12),
    peaks("peak100", _RANDOM.uniform(0.3, 0.7, (1, 100)), 0.3),
    Problem("uneven_peaks3", uneven_peaks, 3, 1.05),
    correlated(10, 0.9, 0.04),
    correlated(24, 0.6, 0.03),
    Problem("lorentz4", lambda xp, x: (1 / (1 + (x - 3) ** 2)).prod(-1), 4, math.pi**4, -INF, INF),
    Problem(
        "far_peak3", lambda xp, x: xp.exp(-((x - 20) ** 2).sum(-1)), 3, math.pi**1.5, -INF, INF
    ),
    tilted_modes(),
    random_effects(),
    diagonal_cusps(),
    held_out(label_switching()),
    held_out(double_well()),
    held_out(many_well()),
]
