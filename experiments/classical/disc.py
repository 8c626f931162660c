"""Three ways to draw points in a disc. Only a uniform one puts a quarter within half the radius."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxmc

from ..common import save, show

key, n = jax.random.key(0), 2000
accepted = jaxmc.rejection_sample(lambda x: x @ x < 1, jaxmc.Box(-1, 1, dim=2), key=key, n=n)
rate = accepted.acceptance_rate
print(
    f"Acceptance rate {rate:.3f} ± {rate * jnp.sqrt((1 - rate) / n):.3f}, exact {math.pi / 4:.3f}"
)

u, turn = jaxmc.Uniform(jaxmc.Box(0, 1)).sample(key, (2, n))
around = jnp.stack([jnp.cos(2 * math.pi * turn), jnp.sin(2 * math.pi * turn)])
methods = {
    "rejection": accepted.points.T,
    "radius u": u * around,
    "radius √u": jnp.sqrt(u) * around,
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for ax, (name, points) in zip(axes, methods.items(), strict=True):
    show(
        f"Share within 1/2, {name}",
        jaxmc.empirical_cdf(jnp.hypot(*points), 0.5),
        0.5 if name == "radius u" else 0.25,
    )
    ax.scatter(*points, s=2)
    ax.set(title=name, aspect="equal")
save(figure, "disc")
