"""Held-out integrals, chosen by a model that had not seen the methods. Values good to 12 digits.

The sources are recalled and unchecked, and some sizes, constants and data are chosen here: each
value is exact for the formula as written. Try a method on them only once it is done: a problem that
has guided a choice is a weaker test.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy import special, stats

from .fresh_problems import quad
from .problems import Problem
from .published import PI, log_normal, norm2

ZETA3, INF = float(special.zeta(3)), math.inf


def franke():
    """Franke's surface (1979), common in cubature papers. A tensor Gauss rule."""

    def f(xp, x):
        a, b = 9 * x[..., 0], 9 * x[..., 1]
        bump = lambda p, q, w: xp.exp(-((a - p) ** 2 + (b - q) ** 2) / w)
        slope = xp.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        return 0.75 * (bump(2, 2, 4) + slope) + 0.5 * bump(7, 3, 4) - 0.2 * bump(4, 7, 1)

    t, w = special.roots_sh_legendre(60)
    return Problem("franke2", f, 2, float(w @ f(np, np.stack(np.meshgrid(t, t), -1)) @ w))


def wing_weight():
    """The light aircraft wing of Forrester, Sobester and Keane. Products of 1-D means."""
    low = np.array([150, 220, 6, -PI / 18, 16, 0.5, 0.08, 2.5, 1700, 0.025])
    span = np.array([200, 300, 10, PI / 18, 45, 1, 0.18, 6, 2500, 0.08]) - low
    power, scale = np.array([0.758, 0.0035, 0.6, -0.9, 0.006, 0.04, -0.3, 0.49, 0.49, 0]), 0.036
    factors = lambda xp, v: xp.where(np.arange(10) == 3, xp.cos(v), v) ** power
    weight = lambda xp, v: scale * 100**-0.3 * factors(xp, v).prod(-1) + v[..., 0] * v[..., 9]
    f = lambda xp, x: weight(xp, low + span * x)
    t, w = special.roots_sh_legendre(30)
    means = w @ factors(np, low + span * t[:, None])
    return Problem("wing_weight10", f, 10, float(scale * 100**-0.3 * means.prod() + 175 * 0.0525))


def coupon_bond(d=50, step=0.5, pull=0.32, level=0.07, start=0.12, vol=0.02):
    """A bond under Vasicek rates, after Ninomiya and Tezuka (1996). A sum of lognormal means."""
    k, keep = np.arange(d + 1), math.exp(-pull * step)
    shocks = np.tril(keep ** (k[:, None] - k[1:]), -1) * vol * math.sqrt((1 - keep**2) / (2 * pull))
    load, mean = step * shocks.cumsum(0), step * (level + (start - level) * keep**k).cumsum()
    cash = 4.0 + 100 * (k == d)
    f = lambda xp, z: (cash * xp.exp(-mean - z @ load.T)).sum(-1)
    exact = float(cash @ np.exp(norm2(load) / 2 - mean))
    return Problem(f"coupon_bond{d}", f, d, exact, gaussian=True)


def diffusion(d=32):
    """The inverse of an affine diffusivity (Dick, Kuo, Le Gia, Schwab). A Laplace transform."""
    a = np.arange(1, d + 1) ** -2.0
    exact = quad(lambda t: math.exp(-t * (1 - a.sum() / 2)) * special.exprel(-t * a).prod(), 0, 250)
    return Problem(f"diffusion{d}", lambda xp, x: 1 / (1 + (a * (x - 0.5)).sum(-1)), d, exact)


def slater_overlap(bond=2.0):
    """The overlap of two hydrogen 1s orbitals (Heitler and London). Spheroidal coordinates."""
    nucleus = np.array([0, 0, bond / 2])
    f = lambda xp, x: xp.exp(-xp.sqrt(norm2(x - nucleus)) - xp.sqrt(norm2(x + nucleus))) / PI
    return Problem("slater_overlap3", f, 3, math.exp(-bond) * (1 + bond + bond**2 / 3), -INF, INF)


def gaps(xp, x):
    return xp.abs(xp.diff(x[..., np.transpose(np.triu_indices(x.shape[-1], 1))])).prod((-2, -1))


def mehta(d=6):
    """Mehta's integral for the Gaussian orthogonal ensemble. A product of gamma functions."""
    exact = math.prod(math.gamma(1 + j / 2) / math.gamma(1.5) for j in range(1, d + 1))
    return Problem(f"mehta{d}", gaps, d, exact, gaussian=True)


def tetrahedron():
    """The mean volume of a random tetrahedron in a cube. Zinani's closed form (2003)."""
    volume = lambda xp, a, b, c: xp.abs((a * xp.cross(b, c)).sum(-1)) / 6
    f = lambda xp, x: volume(xp, *(x[..., k : k + 3] - x[..., :3] for k in (3, 6, 9)))
    return Problem("tetrahedron12", f, 12, 3977 / 216000 - PI**2 / 2160)


def root_ridge(d=24):
    """A ridge function with a one-sided cusp, after Hoyt and Owen (2020). A 1-D rule."""
    f = lambda xp, z: xp.sqrt(xp.maximum(z.sum(-1) / d**0.5 - 1, 0))
    exact = quad(lambda s: 2 * s * s * stats.norm.pdf(1 + s * s), 0, 4)
    return Problem(f"root_ridge{d}", f, d, exact, gaussian=True)


def virial():
    """Three overlapping hard spheres, the third virial cluster. Boltzmann's closed form."""
    near = lambda x: norm2(x) < 1
    f = lambda xp, x: 1.0 * (near(x[..., :3]) & near(x[..., 3:]) & near(x[..., :3] - x[..., 3:]))
    return Problem("virial6", f, 6, 5 * PI**2 / 6, -1.0, 1.0)


def daniels(d=10, load=5.5, spread=0.2):
    """Failure of Daniels's bundle of fibres (1945). Bolshev's recursion, in exact fractions."""
    limit, held = (load / np.arange(d, 0, -1) - 1) / spread, [1]
    above = [1 - Fraction(p) for p in special.ndtr(limit)]
    for m in range(1, d + 1):
        held.append(1 - sum(math.comb(m, k) * held[k] * above[k] ** (m - k) for k in range(m)))
    f = lambda xp, z: 1.0 * (xp.sort(z, axis=-1) < limit).all(-1)
    return Problem(f"daniels{d}", f, d, float(held[-1]), gaussian=True)


def credit_loss(n=40):
    """Ten or more defaults in a one-factor copula, after Glasserman and Li (2005). A 1-D rule."""
    level = -special.ndtri(0.02)
    f = lambda xp, z: 1.0 * ((0.6 * z[..., :1] + 0.8 * z[..., 1:] > level).sum(-1) >= 10)
    given = lambda z: special.bdtrc(9, n, special.ndtr((0.6 * z - level) / 0.8))
    exact = quad(lambda z: stats.norm.pdf(z) * given(z), -10, 10)
    return Problem(f"credit_loss{n + 1}", f, n + 1, exact, gaussian=True)


def glossy_light(edge=0.97):
    """A Phong lobe under a round light, after Veach and Guibas (1995). A rule about its axis."""
    frame = np.array([[0.48, 0.36, -0.8], [-0.6, 0.8, 0], [0.64, 0.48, 0.6]])  # last: the light
    shade = lambda w: (w * np.array([0.6, 0, 0.8])).sum(-1) ** 30 * w[..., 2] * 2 * PI

    def ray(xp, height, turn):
        r = xp.sqrt(1 - height**2)
        return xp.stack([r * xp.cos(2 * PI * turn), r * xp.sin(2 * PI * turn), height], -1)

    def f(xp, x):
        w = ray(xp, x[..., 0], x[..., 1])
        return shade(w) * ((w * frame[2]).sum(-1) > edge)

    t, w = special.roots_sh_legendre(20)
    rays = ray(np, *np.meshgrid(edge + (1 - edge) * t, np.arange(64) / 64)) @ frame
    return Problem("glossy_light2", f, 2, float((1 - edge) * shade(rays).mean(0) @ w))


def helium():
    """Coulomb repulsion of helium's two 1s electrons, a textbook integral. Legendre expansion."""
    pair = lambda xp, a, b: xp.exp(-4 * (norm2(a) ** 0.5 + norm2(b) ** 0.5)) / norm2(a - b) ** 0.5
    f = lambda xp, x: pair(xp, x[..., :3], x[..., 3:])
    return Problem("helium6", f, 6, 5 * PI**2 / 256, -INF, INF)


def view_factor():
    """Radiosity between squares at right angles on one edge (Howell's catalogue). Closed form."""
    apart = lambda x: norm2(x[..., :2]) + (x[..., 2] - x[..., 3]) ** 2
    f = lambda xp, x: x[..., 0] * x[..., 1] / (PI * apart(x) ** 2)
    exact = 0.5 + (math.log(0.75) / 4 - 2**0.5 * math.atan(2**-0.5)) / PI
    return Problem("view_factor4", f, 4, exact)


def selberg(d=4, a=0.6, b=0.75):
    """Selberg's integral (1944), infinite on every face. A product of gamma functions."""
    j, g = np.arange(d), special.gamma
    exact = (g(a + j) * g(b + j) * g(j + 2) / g(a + b + d + j - 1)).prod()
    f = lambda xp, x: (x ** (a - 1) * (1 - x) ** (b - 1)).prod(-1) * gaps(xp, x) ** 2
    return Problem(f"selberg{d}", f, d, float(exact))


def wheel():
    """The Feynman period of the three-spoke wheel (Broadhurst and Kreimer). It is 6 zeta(3)."""
    edges = list(itertools.combinations(range(4), 2))
    trees = [t for t in itertools.combinations(edges, 3) if len(set(sum(t, ()))) == 4]
    used = np.array([[e in t for e in edges[:5]] for t in trees])  # the sixth parameter is 1
    f = lambda xp, x: xp.where(used, 1 - x[..., None, :], x[..., None, :]).prod(-1).sum(-1) ** -2
    return Problem("wheel5", f, 5, 6 * ZETA3)


def mahler():
    """The Mahler measure of 1 + x + y + z, with logarithmic singular lines. Smyth's closed form."""
    square = lambda xp, t: (1 + xp.cos(t).sum(-1)) ** 2 + xp.sin(t).sum(-1) ** 2
    f = lambda xp, x: xp.log(square(xp, 2 * PI * x)) / 2
    return Problem("mahler3", f, 3, 7 * ZETA3 / (2 * PI**2))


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


UNSEEN = [
    *(franke(), wing_weight(), coupon_bond(), diffusion()),  # smooth
    *(slater_overlap(), mehta(), tetrahedron(), root_ridge()),  # cusps and kinks
    *(virial(), daniels(), credit_loss(), glossy_light()),  # cuts
    *(helium(), view_factor(), selberg(), wheel(), mahler()),  # singularities
    *(label_switching(), double_well(), many_well()),  # several modes
]
