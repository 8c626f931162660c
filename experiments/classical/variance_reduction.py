"""4/(1 + x²) on [0, 1], by each way of reducing the variance."""

import math

import jax

import jaxmc

from ..common import show

methods = {
    "Mean value": {},
    "Antithetic": dict(sampler=jaxmc.Antithetic()),
    "10 strata": dict(sampler=jaxmc.Stratified(10)),
    "10 strata, optimal allocation": dict(sampler=jaxmc.Stratified(10, "optimal")),
    "Latin hypercube": dict(sampler=jaxmc.LatinHypercube()),
    "Sobol": dict(sampler=jaxmc.Sobol()),
    "Control variate x": dict(controls=[jaxmc.Control(lambda x: x, 1 / 2)]),
}
for name, options in methods.items():
    estimate = jaxmc.integrate(
        lambda x: 4 / (1 + x**2), jaxmc.Box(0, 1), key=jax.random.key(0), n=4096, **options
    )
    show(name, estimate, math.pi)
