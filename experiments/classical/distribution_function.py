"""The empirical distribution function of a normal sample."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc

from ..common import save

at = np.linspace(-3, 3, 61)
cdf = jaxmc.empirical_cdf(jaxmc.Normal(0, 1).sample(jax.random.key(0), 300), at)
for i in range(10, 51, 10):
    exact = stats.norm.cdf(at[i])
    print(f"Φ({at[i]:2.0f})  exact {exact:.4f}  {cdf.value[i]:.3f} ± {cdf.stderr[i]:.3f}")

figure, ax = plt.subplots(layout="constrained")
ax.fill_between(at, *cdf.interval(), alpha=0.3, label="95% intervals")
ax.plot(at, cdf.value, label="300 samples")
ax.plot(at, stats.norm.cdf(at), "k:", label="Φ")
ax.set(xlabel="x", ylabel="P(X ≤ x)")
ax.legend()
save(figure, "distribution_function")
