"""A FlowJAX flow against `Vegas`, both trained by `tune`, on a curved ridge."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from flowjax.distributions import Normal
from flowjax.flows import coupling_flow

import jaxmc
from experiments.common import header, row, save

PLANE, N = jaxmc.Box(-math.inf, math.inf, dim=2), 2**18


def ridge(x):
    """A normalised density along the parabola y = x²/2."""
    return jnp.exp(-(x[0] ** 2) / 2 - 8 * (x[1] - x[0] ** 2 / 2) ** 2) * 2 / math.pi


def main():
    flow_key, tune_key, key = jax.random.split(jax.random.key(0), 3)
    flow = coupling_flow(flow_key, base_dist=Normal(jnp.zeros(2)), flow_layers=4, nn_width=32)
    starts = {"Vegas": jaxmc.Vegas(PLANE), "Flow": jaxmc.External(flow)}
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
    header("Proposal", "Estimate of 1", "Relative variance")
    for ax, (name, start) in zip(axes, starts.items(), strict=True):
        proposal = jaxmc.tune(ridge, PLANE, start, key=tune_key, steps=500, n=4096).proposal
        estimate = jaxmc.integrate(ridge, PLANE, key=key, n=N, proposal=proposal)
        row(name, estimate, f"{N * estimate.rel_error**2:.3g}")
        ax.scatter(*proposal.sample(key, 3000).T, s=2)
        ax.set(title=name, xlim=(-4, 4), ylim=(-1.5, 6))
    save(figure, "flow")


if __name__ == "__main__":
    main()
