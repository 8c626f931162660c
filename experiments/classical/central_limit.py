"""10,000 estimates of the integral of x²: their histogram, and how often intervals cover 1/3."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc

from ..common import save

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
keys = jax.random.split(jax.random.key(0), 10_000)
for n, ax in zip((10, 100, 1000), axes, strict=True):
    runs = jax.vmap(
        lambda key, n=n: jaxmc.integrate(lambda x: x**2, jaxmc.Box(0, 1), key=key, n=n)
    )(keys)
    low, high = runs.interval(0.95)
    covered = np.mean((low < 1 / 3) & (high > 1 / 3))
    mean = f"{runs.value.mean():.5f} ± {runs.value.std() / 100:.5f}"
    print(f"n = {n:<5} exact 0.33333  {mean}, and 95% intervals cover {covered:.1%}")
    _, edges, _ = ax.hist(np.asarray(runs.value), 60, density=True)
    ax.plot(edges, stats.norm.pdf(edges, 1 / 3, np.sqrt(4 / 45 / n)), "k", label="normal law")
    ax.set(title=f"n = {n}", xlabel="estimate")
axes[0].legend()
save(figure, "central_limit")
