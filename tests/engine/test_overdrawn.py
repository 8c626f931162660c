"""A traced run that makes up for a search which took more than was set aside for it."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc.engine.integral import Integral
from jaxmc.engine.plan import Options
from jaxmc.estimators.run import run
from jaxmc.results.estimate import build
from tests.helpers import KEY, approx

RESERVED, FINAL = 3 * 2**10, 5 * 2**10


def estimate(slope, overdrawn, **how):
    integral = Integral.of(lambda x: jnp.exp(slope * x), jaxmc.Box(0, 1))
    options = Options.of(RESERVED + FINAL, **how)._replace(overdrawn=overdrawn)
    summary = run(integral, jaxmc.Lattice(5), KEY, options, RESERVED)
    return build(summary, integral.integrand.packing)


@pytest.mark.parametrize("how", [{}, dict(atol=1e-30)], ids=["to the end", "with a tolerance"])
def test_it_stops_at_the_longest_lattices_that_are_left(how):
    overdrawn = jnp.int32([-7, 0, 1, FINAL // 2, FINAL // 2 + 1, 3 * FINAL // 4])
    runs = jax.jit(jax.vmap(lambda more: estimate(1.0, more, **how)))(overdrawn)
    assert list(runs.n - RESERVED) == [FINAL, FINAL, FINAL // 2, FINAL // 2, FINAL // 4, FINAL // 4]
    assert (abs(runs.value - (jnp.e - 1)) < 1e-3).all()


def test_its_derivative_is_of_the_points_that_it_took():
    slope = jax.jit(jax.grad(lambda slope, more: estimate(slope, more).value))
    assert slope(1.0, jnp.int32(FINAL // 2)) == approx(1, abs=1e-3)
