"""Test integrals from other libraries and from papers, with values good to 9 digits or more.

Stored constants come from composite Gauss-Legendre rules at two orders, by the reduction named
beside each. "(recalled)" marks an unchecked citation: the value is exact for the formula as
written.
"""

import math

import numpy as np
from scipy import special

from .problems import Problem

PI = math.pi


LOG_ROOT_2PI = math.log(2 * PI) / 2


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


def cuba2(xp, x):
    return xp.cos(x[..., 1]) * xp.exp(x[..., 2]) / ((x[..., 0] + x[..., 1]) ** 2 + 0.003)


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


def ridge():
    t, w = np.polynomial.legendre.leggauss(16)
    centre, w = 0.5 + t / 10, w / 2 * (100 / PI) ** 2
    f = lambda xp, x: (w * xp.exp(-100 * norm2(x[..., None, :] - centre[:, None]))).sum(-1)
    return Problem("vegas_ridge4", f, 4, float(w @ side(centre, 100.0) ** 4))


def circles(xp, x):
    one = lambda p: p[..., 1] ** 3 * xp.exp(-250 * xp.abs(norm2(p - np.array([0.4, 0.6])) - 0.0625))
    return one(x) + one(1 - x)


def form_factor(xp, x):
    rest = xp.cumprod(1 - x, -1)  # stick-breaking onto the simplex, without cancellation
    a, b, c, d, e = [x[..., 0]] + [rest[..., k - 1] * x[..., k] for k in range(1, 5)]
    g = rest[..., 4]
    first = (a + c) * (d + e) + (b + g) * (a + c + d + e)
    second = c * (b * e + a * (b + d + e)) + a * g * (c + d)
    bottom = (first * second) ** 2
    return rest[..., :4].prod(-1) * a * b * c * d / xp.where(bottom > 0, bottom, xp.inf)


def eggbox(xp, x):
    return xp.exp((2 + xp.cos(x / 2).prod(-1)) ** 5 - 243) / (10 * PI) ** 2


def funnel(xp, x):
    """v is standard normal; the rest have variance exp(v) and correlation 0.95."""
    v, y, k = x[..., 0], x[..., 1:], x.shape[-1] - 1
    mean, large = y.mean(-1), 0.05 + 0.95 * k
    form = norm2(y - mean[..., None]) / 0.05 + k * mean**2 / large
    log_det = k * v + (k - 1) * math.log(0.05) + math.log(large)
    return xp.exp(-(v * v + form * xp.exp(-v) + log_det) / 2 - (k + 1) * LOG_ROOT_2PI)


def rosenbrock(xp, x):
    head, tail = x[..., :-1], x[..., 1:]
    return xp.exp(-100 * norm2(tail - head**2) - norm2(1 - head)) / 10.0 ** x.shape[-1]


def schools(xp, z):
    effect = 10 * z[..., :1] + xp.exp(5 + z[..., 1:2]) * z[..., 2:]
    seen, sd = (
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    )
    return xp.exp(log_normal(effect, seen, sd).sum(-1))


def four_branch(xp, z):
    along, across = z.sum(-1) / 2**0.5, (z[..., 0] - z[..., 1]) / 2**0.5
    return 1.0 * ((xp.abs(along) > 3 + across**2 / 5) | (xp.abs(across) > 3.5))


def orthant(xp, z):
    """Correlation 1/2, through its Cholesky factor."""
    d = z.shape[-1]
    return 1.0 * (z @ np.linalg.cholesky((np.eye(d) + 1) / 2).T > 0).all(-1)


def prices(xp, z, spot, rate, vol, years):
    step = years / z.shape[-1]
    return spot * xp.exp(xp.cumsum((rate - vol**2 / 2) * step + vol * step**0.5 * z, -1))


def asian(xp, z):
    return math.exp(-0.05) * xp.maximum(prices(xp, z, 50, 0.05, 0.3, 1).mean(-1) - 55, 0)


PUBLISHED = [
    # Cuba demo/demo-c.c, no. 2. Two axes in closed form, then a 1-D rule.
    Problem("cuba2_edge3", cuba2, 3, 5.268520088375838),
    # Cuba demo/demo-c.c, no. 3. The Laplace transform of I0^3 at 3.75.
    Problem(
        "cuba3_smooth3", lambda xp, x: 1 / (3.75 - xp.cos(PI * x).sum(-1)), 3, 0.3078074096213373
    ),
    # QMCPy integrand/hartmann6d.py, with the standard tables (recalled). Products of erf.
    hartmann(),
    # vegas examples/ridge.py, with 16 Gauss nodes for its 1000 equally spaced centres. Products of
    # erf.
    ridge(),
    # i-flow (arXiv:2001.05486), entangled circles, published as 0.0136848. A 2-D polar rule.
    Problem("iflow_circles2", circles, 2, 0.013684776724937968),
    # mppmu/qmc examples/README.md, 102_ff2_demo: a two-loop form factor with its published value.
    Problem("form_factor5", form_factor, 5, 0.27621049702196548),
    # MultiNest's eggbox (PyMultiNest's demo), divided by e^243: log Z = 235.856. A periodic 2-D
    # rule.
    Problem("eggbox2", eggbox, 2, 0.0007895403101537186, 0.0, 10 * PI),
    # The funnel of nautilus's paper. A 2-D rule over v and the common factor.
    Problem("funnel10", funnel, 10, 0.999683293650256, -10.0, 10.0),
    # Rosenbrock, from the same paper, d = 2: log Z = -5.804. A transfer matrix.
    Problem("rosenbrock2", rosenbrock, 2, 0.00301506960210406, -5.0, 5.0),
    # Rubin's eight schools, non-centred, with Inference Gym's priors (recalled). A 1-D rule over
    # the scale.
    Problem("schools10", schools, 10, 2.0351012595898717e-16, gaussian=True),
    # otbenchmark FourBranchSerialSystemReliability.py with its published value, checked by a 1-D
    # rule.
    Problem("four_branch2", four_branch, 2, 0.00222279506619444, gaussian=True),
    # otbenchmark ReliabilityProblem107.py, which gives 2.92e-7. A normal tail.
    Problem(
        "rp107_10",
        lambda xp, z: 1.0 * (z.sum(-1) > 5 * 10**0.5),
        10,
        float(special.ndtr(-5)),
        gaussian=True,
    ),
    # The equicorrelated orthant of Genz and Bretz (2009) (recalled): 1 / (d + 1).
    Problem("orthant20", orthant, 20, 1 / 21, gaussian=True),
    # Glasserman, Heidelberger and Shahabuddin (1999), an arithmetic Asian call (recalled). Density
    # recursion.
    Problem("asian_arith16", asian, 16, 2.211742650608227, gaussian=True),
]
