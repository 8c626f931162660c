"""Random programs of ordinary JAX give the values and derivatives that plain JAX does."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from tests.helpers import KEY, UNIT, approx

from .ordinary_jax import BOTH_MODES, FORWARD_ONLY, REVERSE_ONLY, composed

pytestmark = pytest.mark.usefixtures("lenient")
N, LONGEST = 128, 6
BRANCHING = [name for name in BOTH_MODES if "cond" in name or "branches" in name]


def gradient(value, a):
    return jax.value_and_grad(value)(a)


def gradient_of_a_batch(value, a):
    return jax.value_and_grad(lambda batch: (jax.vmap(value)(batch) ** 2).sum())(
        jnp.stack([a, a + 0.1])
    )


def tangent(value, a):
    return jax.jvp(value, (a,), (a,))


def second_derivative(value, a):
    return jax.value_and_grad(lambda b: jax.grad(value)(b) @ a)(a)


def dealt(seed):
    """Every piece, in random programs. Each is differentiated in one way, in one pass or in two."""
    rng, names = random.Random(seed), [*BOTH_MODES, *REVERSE_ONLY]
    rng.shuffle(names)
    for turn, first in enumerate(range(0, len(names), LONGEST)):
        short, other = (32, None) if turn % 4 == 1 else (None, 32)
        yield names[first : first + LONGEST], gradient, short
        yield (names[first : first + LONGEST], gradient, other)
    yield [*FORWARD_ONLY, *rng.sample(list(BOTH_MODES), 3)], tangent, 32
    yield [rng.choice(BRANCHING), rng.choice(names)], second_derivative, None
    yield rng.sample(BRANCHING, len(BRANCHING)), gradient_of_a_batch, 32


@pytest.mark.short("names0-gradient-None", "names13-second_derivative-None")
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("names, derivative, chunk_size", list(dealt(seed=0)))
def test_a_random_program(names, derivative, chunk_size):
    f, cube, how = composed(names), jaxmc.Box(0, 1, dim=3), dict(key=KEY, n=N)
    points = jaxmc.weighted_sample(jnp.sum, cube, proposal=jaxmc.Uniform(cube), **how).points
    plain = lambda a: jax.vmap(f, (0, None))(points, a).mean()
    ours = lambda a: jaxmc.integrate(f, cube, args=(a,), chunk_size=chunk_size, **how).value
    both = jax.jit(lambda a: [derivative(value, a) for value in (ours, plain)])
    for found, expected in zip(*both(jnp.array([0.7, 0.9, 1.3])), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, equal_nan=False)


@pytest.mark.short("float32")
@pytest.mark.device
def test_the_slope_through_a_branch(precision):
    def f(x, a):
        sides = [lambda _: a * a, lambda x: a * x]
        return (
            lax.cond(x > 0.5, *sides[::-1], x),
            lax.switch((2 * x).astype(np.int32), sides, x),
            jnp.piecewise(x, [x <= 0.5], sides),
        )

    values = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=4096, args=(a,), sampler=jaxmc.Sobol())
    slopes = jax.jit(jax.jacrev(lambda a: jnp.stack(values(a).value)))(2.0)
    assert slopes.tolist() == approx([2.375] * 3, rel=1e-4)


@pytest.mark.long
def test_a_batch_of_branches_in_a_function_with_effects():
    def f(x, a):
        jax.debug.callback(lambda: None)
        return lax.cond(a > 1.5, lambda: 3 * a, lambda: a * a) + 0 * x

    value = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=64, args=(a,)).value
    slopes = jax.grad(lambda batch: jax.vmap(value)(batch).sum())(jnp.array([1.0, 2.0]))
    assert slopes.tolist() == approx([2, 3], rel=1e-5)
