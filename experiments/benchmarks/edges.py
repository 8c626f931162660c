"""Derivatives through the edges of ordinary code: their bias, their noise and their cost."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.common import header, machine, race, row
from experiments.integrals.moving_edges import CASES

N, KEYS = 2**18, 8


def value(case, theta, key, n=N):
    if case.box:
        cube = jaxmc.Box(*case.box, dim=case.dim)
        return jaxmc.integrate(case.f, cube, key=key, n=n, args=(theta,)).value
    normal = jaxmc.Normal(np.zeros(case.dim), 1)
    return jaxmc.expectation(case.f, normal, key=key, n=n, args=(theta,)).value


def derivative(case, n=N):
    """A function from a key to the derivative that the case asks for."""
    at = lambda theta, key: value(case, theta, key, n)
    of = jax.grad(at) if case.order == 1 else lambda *inputs: jax.hessian(at)(*inputs)[0]
    return eqx.Partial(jax.jit(of), jnp.array(case.theta))


def accuracy():
    header("Case", "Bias, in standard errors", "Standard deviation", "Time over the value's")
    for case in CASES:
        slope, exact, keys = derivative(case), case.derivative(), map(jax.random.key, range(KEYS))
        slopes = np.array(list(map(slope, keys)), float)
        spread = slopes.std(axis=0, ddof=1)
        bias = np.abs(slopes.mean(axis=0) - exact) / spread * KEYS**0.5
        plain, key = jax.jit(lambda *inputs, case=case: value(case, *inputs)), jax.random.key(0)
        calls = dict(slope=eqx.Partial(slope, key), value=eqx.Partial(plain, *slope.args, key))
        times = race(calls, rounds=2)
        ratio = times["slope"][1] / times["value"][1]
        row(
            case.name, f"{bias.max():.1f}", f"{spread.max() / abs(exact).max():.1%}", f"{ratio:.0f}"
        )


def network_gradient(activation, last, n, width):
    """Of the mean of `last` of a network's output, in all its weights."""
    network = eqx.nn.MLP(4, "scalar", width, 2, activation, last, key=jax.random.key(0))
    cube, key = jaxmc.Box(-1, 1, dim=4), jax.random.key(1)
    mean = lambda network, key: jaxmc.integrate(network, cube, key=key, n=n).value
    return eqx.Partial(eqx.filter_jit(eqx.filter_grad(mean)), network, key)


def cost():
    by_maximum, by_where = lambda x: jnp.maximum(x, x / 10), lambda x: jnp.where(x > 0, x, x / 10)
    shifted = lambda x: jnp.where(
        x + 1 > 1, x, x / 10
    )  # whose form does not show it to be continuous
    header("n", "Width", "`where`", "One that must be measured", "A step at the end")
    for n, width in [(2**10, 32), (2**14, 32), (2**18, 32), (2**14, 128)]:
        times = race(
            {
                "maximum": network_gradient(by_maximum, lambda y: y, n, width),
                "where": network_gradient(by_where, lambda y: y, n, width),
                "measured": network_gradient(shifted, lambda y: y, n, width),
                "step": network_gradient(by_maximum, lambda y: y * (y > 0.1) + (y > 0), n, width),
            }
        )
        ratios = (
            np.divide(times[name], times["maximum"]) for name in ("where", "measured", "step")
        )
        row(f"{n:,}", width, *(f"{warm:.1f}; {first:.1f}" for first, warm in ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["accuracy", "cost"])
    print(machine())
    for table in parser.parse_args().tables:
        {"accuracy": accuracy, "cost": cost}[table]()


if __name__ == "__main__":
    main()
