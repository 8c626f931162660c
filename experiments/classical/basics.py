"""Indicators, mean values, hit-or-miss and the table method."""

import math

import jax
import jax.numpy as jnp

import jaxmc

from ..common import show

keys, n = iter(jax.random.split(jax.random.key(0), 6)), 10**6

quarter = jaxmc.integrate(lambda x: x @ x < 1, jaxmc.Box(0, 1, dim=2), key=next(keys), n=n)
show("Quarter circle", quarter, math.pi / 4)
print(
    f"  its variance {quarter.variance:.4g}; A(1 - A)/n = {math.pi / 4 * (1 - math.pi / 4) / n:.4g}"
)

show(
    "The constant 3 on [2, 7]",
    jaxmc.integrate(lambda x: 3, jaxmc.Box(2, 7), key=next(keys), n=n),
    15,
)

wild, interval, exact = lambda x: jnp.sin(1 / (x * (2 - x))) ** 2, jaxmc.Box(0, 2), 1.451401485
show(
    "sin²(1/(x(2 - x))), hit-or-miss",
    jaxmc.hit_or_miss(wild, interval, height=1, key=next(keys), n=n),
    exact,
)
print(f"  theory's error: {math.sqrt(exact * (2 - exact) / n):.5f}")
show("sin²(1/(x(2 - x))), mean value", jaxmc.integrate(wild, interval, key=next(keys), n=n), exact)

ball = jaxmc.integrate(lambda x: x @ x < 1, jaxmc.Box(-1, 1, dim=10), key=next(keys), n=n)
show("The 10-ball", ball, 2.550164040)

die, key = jaxmc.Discrete([1, 2, 3, 4, 5, 6], [1 / 6] * 6), next(keys)
show("A die's mean", jaxmc.expectation(lambda x: x, die, key=key, n=n), 3.5)
show("A die's variance", jaxmc.expectation(lambda x: (x - 3.5) ** 2, die, key=key, n=n), 35 / 12)
