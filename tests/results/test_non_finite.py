"""NaN where nothing is there, and where something is."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box
from tests.helpers import KEY, approx, assert_sound, warns

pytestmark = pytest.mark.device

LINE, HALF_LINE = Box(-math.inf, math.inf), Box(0, math.inf)
C1, C2 = 1.191042972e-16, 1.438776877e-2 / 6000


def logistic(x):
    return jnp.exp(-x) / (1 + jnp.exp(-x)) ** 2


def test_an_overflowing_tail_is_left_out_and_reported():
    run = lambda key: jaxmc.integrate(logistic, LINE, key=key, n=10**6, rtol=0.002)
    outside, inside = run(KEY), jax.jit(run)(KEY)
    assert_sound(outside, 1, within=0.0021)
    assert outside.non_finite_count > 0 and "left out" in str(outside)
    assert inside.ok and inside.value == approx(outside.value, rel=2e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "f, exact",
    [
        (lambda x: x**23 * jnp.exp(-(x**2) / 2), 2**11 * math.factorial(11)),
        (lambda x: C1 / x**5 / (jnp.exp(C2 / x) - 1), C1 / C2**4 * math.pi**4 / 15),
    ],
    ids=["moment", "planck"],
)
def test_formulas_as_users_write_them(f, exact):
    assert_sound(jaxmc.auto_integrate(f, HALF_LINE, key=KEY, n=2**17), exact, within=1e-3)


def test_nan_beside_the_mass_is_a_fault():
    peak = lambda x: jnp.exp(-(((x - np.float32([0.1, 0.9])) / 0.02) ** 2).sum())
    cut = lambda x, edge: peak(x) + 0 * jnp.sqrt(x[0] - edge)
    run = lambda edge: jaxmc.integrate(cut, Box(0, 1, dim=2), key=KEY, n=10**5, args=(edge,))
    with warns("non_finite"):
        assert np.isnan(run(0.1).value)
    with warns("non_finite"):
        jaxmc.integrate(lambda x: jnp.sqrt(1 - x * x), Box(-2, 2), key=KEY, n=10**5)
    assert_sound(run(0.001), math.pi * 0.02**2, within=0.1)


def test_a_gradient_that_overflows_where_the_value_is_zero():
    def filled(mu):
        f = lambda x: 1 / (jnp.exp(x - mu) + 1)
        return jaxmc.integrate(f, HALF_LINE, key=KEY, n=2**14, sampler=jaxmc.Sobol()).value

    assert jax.jit(jax.grad(filled))(0.0) == approx(0.5, abs=1e-4)
