"""The integral of cos θ over the hemisphere, with three densities of directions."""

import math

import jax
import matplotlib.pyplot as plt

import jaxmc

from ..common import save, show

key, sky = jax.random.key(0), jaxmc.Hemisphere()
proposals = {
    "uniform": jaxmc.Uniform(sky),
    "cosine": jaxmc.CosinePower(1),
    "cosine power 2": jaxmc.CosinePower(2),
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for ax, (name, proposal) in zip(axes, proposals.items(), strict=True):
    show(
        f"cos θ, {name}",
        jaxmc.integrate(lambda x: x[2], sky, key=key, n=10**5, proposal=proposal),
        math.pi,
    )
    ax.scatter(*proposal.sample(key, 2000).T[:2], s=2)
    ax.set(title=f"{name}, from above", aspect="equal")
save(figure, "hemisphere")
