"""Mistakes that can be seen before any point is drawn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box
from tests.helpers import KEY, UNIT, in_ball, keys


def branching(x):
    return 1.0 if x > 0.5 else 0.0


CUBE = Box(0, 1, dim=3)
call = lambda f=jnp.sum, domain=CUBE, **options: jaxmc.integrate(
    f, domain, **{"key": KEY, "n": 100, **options}
)
MISTAKES = [
    (lambda: call(n=0), "`n` must be a whole number, at least 1"),
    (lambda: call(n=2.5), "`n` must be a whole number"),
    (lambda: jax.jit(lambda n: call(n=n))(5), "`n`.*static_argnames"),
    (lambda: call(key=0), r"`key`.*jax.random.key\(0\)"),
    (lambda: call(key=keys(2)), "`key`.*vmap"),
    (lambda: call(args=2.0), "`args` must be a tuple"),
    (lambda: call(rtol=-1), "`rtol`"),
    (lambda: call(domain=(0, 1)), "`domain`.*Box"),
    (lambda: call(sampler=jaxmc.Sobol), "`sampler` must be an instance"),
    (lambda: call(proposal=jaxmc.Normal(0, 1)), r"`proposal`.*shape \(3,\)"),
    (lambda: call(domain=jaxmc.Sphere(3), proposal=jaxmc.Uniform(CUBE)), "`proposal`.*surface"),
    (lambda: call(proposal=CUBE), "`proposal`.*Uniform"),
    (lambda: call(lambda x: np.exp(x)), "`f`.*jax.numpy"),
    (lambda: call(lambda x: math.exp(x), UNIT), "`f`.*jax.numpy"),
    (lambda: call(branching, UNIT), "`f` branches.*jnp.where"),
    (lambda: call(lambda x: x[:, 0]), "`f`.*batch"),
    (lambda: call(lambda x: x.sum(axis=1)), "`f`.*batch"),
    (lambda: call(lambda x: x[3]), "`f` reads index 3 of an axis of length 3"),
    (lambda: call(lambda x: x[-4]), "`f` reads index -4"),
    (lambda: call(lambda x: None), "`f` must return at least one number"),
    (lambda: call(in_ball, log=True), "`log=True`"),
    (lambda: call(sampler=jaxmc.Sobol(), n=3), "`n` of at least 8"),
    (lambda: call(sampler=jaxmc.Antithetic(), n=1), "`n` of at least 2"),
    (lambda: call(sampler=jaxmc.Stratified(10)), "`n` of at least 2000"),
    (lambda: call(domain=UNIT, sampler=jaxmc.Stratified([Box(0, 0.5)])), "`strata` must tile"),
    (lambda: jaxmc.Stratified([Box(0, 0.6), Box(0.5, 1)]), "`strata`.*overlap"),
    (lambda: Box(math.nan, 1), "`lower` must not be NaN"),
    (lambda: Box([0, 0], [1, 1, 1]), r"`upper` has shape \(3,\)"),
    (lambda: jaxmc.Normal(0, -1), "`scale` must be positive"),
    (lambda: jaxmc.Uniform(Box(0, math.inf)), "finite bounds"),
    (lambda: jaxmc.PowerLaw(-1, UNIT), "`exponent` must be above -1"),
    (lambda: jaxmc.TruncatedExponential([1, 2], CUBE), "`rate`.*shape"),
    (lambda: jaxmc.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "`cov`.*positive definite"),
    (lambda: jaxmc.expectation(jnp.sin, jaxmc.Unnormalized(jnp.sin), key=KEY, n=9), "`proposal`"),
    (lambda: jaxmc.tune(jnp.sum, CUBE, jaxmc.Uniform(CUBE), key=KEY), "nothing to tune"),
    (lambda: jaxmc.adapt(jnp.sum, CUBE, key=KEY, n=10), "at least 256"),
]


@pytest.mark.parametrize("mistake, message", MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_names_its_argument(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
