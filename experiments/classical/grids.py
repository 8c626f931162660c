"""Trapezoid and Simpson grids against Monte Carlo, on the product of sin(πx) over the axes."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import jaxmc

from ..common import save, show


def f(x):
    return (math.pi / 2 * jnp.sin(math.pi * x)).prod()


def grid_error(rule, points, d):
    """On a product, a grid's sum is a power of one axis's."""
    x = np.linspace(0, 1, points)
    return abs(rule(math.pi / 2 * np.sin(math.pi * x), x=x) ** d - 1)


figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained", sharey=True)
for d, ax in zip((2, 4, 8, 12), axes, strict=True):
    estimate = jaxmc.integrate(f, jaxmc.Box(0, 1, dim=d), key=jax.random.key(d), n=10**6)
    show(f"d = {d}, Monte Carlo", estimate, 1)
    points = np.array([m for m in 2 ** np.arange(1, 15) + 1 if float(m) ** d < 1e12])
    n = points.astype(float) ** d
    ax.loglog(n, estimate.stderr * np.sqrt(estimate.n / n), label="Monte Carlo, $n^{-1/2}$")
    for rule, order in ((integrate.trapezoid, 2), (integrate.simpson, 4)):
        errors = [grid_error(rule, m, d) for m in points]
        ax.loglog(n, errors, "o-", markersize=3, label=f"{rule.__name__}, $n^{{-{order}/d}}$")
    ax.set(title=f"d = {d}", xlabel="evaluations n", ylim=(1e-9, 3))
print("The trapezoid rule's rate equals Monte Carlo's at d = 4, and Simpson's at d = 8.")
axes[0].set_ylabel("error")
axes[-1].legend()
save(figure, "grids")
