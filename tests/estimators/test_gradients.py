import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, Sobol
from tests.helpers import KEY, UNIT, approx, in_ball


@pytest.mark.long
@pytest.mark.optimised
def test_slope_of_the_log_variance_of_an_indicator():
    cube = Box(0, 1, dim=20)

    def log_variance(rate):
        q = jaxmc.TruncatedExponential(rate, cube)
        estimate = jaxmc.integrate(in_ball, cube, key=KEY, n=2**20, proposal=q)
        return jnp.stack([jnp.log(estimate.variance), estimate.log_value, estimate.stderr])

    slopes = jax.jit(jax.jacrev(log_variance))
    for rate, exact in [(3, -2.03), (4, -1.01), (5, -0.19), (6, 0.46), (7, 0.94), (8, 1.30)]:
        variance_slope, value_slope, _ = slopes(float(rate))
        assert variance_slope == approx(exact, abs=0.08) and value_slope == 0


def test_slopes_of_the_variance_are_safe_at_any_rate():
    def results(rate):
        f = lambda x: jnp.stack([1 + x, jnp.where(x < 0.5, 1.0, 0)])
        q = jaxmc.TruncatedExponential(rate, UNIT)
        estimate = jaxmc.integrate(f, UNIT, key=KEY, n=10**5, proposal=q)
        return (jnp.append(estimate.variance * 1e5, estimate.log_value[0]),) * 2

    slopes_and_values = jax.jit(jax.jacrev(results, has_aux=True))
    for rate in (1e-30, -1e-3, -50.0, 1e4, -1e8):
        assert np.isfinite(slopes_and_values(rate)).all()
    slopes, _ = slopes_and_values(0.0)
    assert slopes[:2].tolist() == approx([1 / 4, -1 / 8], abs=0.01)  # integrals of f² (x - 1/2)
    assert slopes[2] == 0


@pytest.mark.short("proposal")
@pytest.mark.parametrize(
    "options",
    [
        dict(sampler=Sobol(), rtol=1e-5),
        dict(sampler=jaxmc.Stratified(), proposal=jaxmc.Normal(1, 1)),
    ],
    ids=["tolerance", "proposal"],
)
def test_gradient_and_hessian_in_args_closures_and_bounds(options):
    def value(p):
        f = lambda x, a: a**2 * jnp.sqrt(x) * p[1]  # NaN for the points outside the domain
        return jaxmc.integrate(f, Box(0, p[2]), key=KEY, n=2**16, args=(p[0],), **options).value

    exact = lambda p: p[0] ** 2 * p[1] * p[2] ** 1.5 / 1.5
    p = jnp.array([1.5, 2.0, 3.0])
    with_value = lambda f: lambda p: (jax.grad(f)(p),) * 2
    hessian, gradient = jax.jit(jax.jacfwd(with_value(value), has_aux=True))(p)
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(exact))(p), rtol=3e-3)
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(exact))(p), rtol=3e-3, atol=1e-5)


class Line(eqx.Module):
    slope: jax.Array

    def __call__(self, x):
        return self.slope * (x @ x)


@pytest.mark.short("float64")
def test_gradient_in_a_module_and_a_radius_even_where_the_value_is_zero(precision):
    def value(inputs):
        f, radius = inputs
        return jaxmc.integrate(f, jaxmc.Ball(2, radius), key=KEY, n=4096, sampler=Sobol()).value

    gradient = jax.jit(jax.grad(value))
    for slope in (3.0, 0.0):
        in_module, in_radius = gradient((Line(jnp.array(slope)), 2.0))
        assert in_module.slope == approx(8 * math.pi, rel=1e-3)
        assert in_radius == approx(16 * math.pi * slope, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("proposal", [None, jaxmc.Normal(3, 1)])
def test_a_tail_probability_in_the_mean(proposal):
    def tail(mean):
        target = jaxmc.Normal(mean, 1)
        return jaxmc.expectation(
            lambda x: x > 3, target, key=KEY, n=2**20, proposal=proposal, sampler=Sobol()
        ).value

    assert jax.jit(jax.jacfwd(tail))(0.5) == approx(stats.norm.pdf(2.5), rel=2e-3)


def test_a_self_normalised_mean_whose_target_has_no_gradient_off_its_support():
    def mean(shape):
        target = jaxmc.Unnormalized(
            lambda x: jnp.where(x > 0, (shape - 1) * jnp.log(x) - x, -jnp.inf)
        )
        return jaxmc.expectation(
            lambda x: x, target, key=KEY, n=2**15, proposal=jaxmc.Cauchy(2, 2), sampler=Sobol()
        ).value

    assert jax.jit(jax.grad(mean))(3.0) == approx(1, abs=0.01)


@pytest.mark.long
def test_gradient_of_a_batch_whose_runs_stop_at_different_times():
    def one(a, rtol):
        f, q = lambda x: a * jnp.sqrt(x), jaxmc.Normal(0.5, 1)
        return jaxmc.integrate(f, UNIT, key=KEY, n=2**15, rtol=rtol, proposal=q).value

    batch = lambda a: jax.jit(jax.vmap(one, (None, 0)))(a, jnp.array([0.1, 0.01])).sum()
    total, slope = jax.jit(jax.value_and_grad(batch))(2.0)
    assert slope == approx(total / 2, rel=1e-5)  # linear in a, so exact for the same points


@pytest.mark.long
def test_an_integrand_that_integrates():
    def value(a):
        inner = lambda x, key: (
            jaxmc.integrate(lambda y: a * y, Box(0, x), key=key, n=256, sampler=Sobol()).value
        )
        return jaxmc.integrate(inner, UNIT, key=KEY, n=256, sampler=Sobol(), pass_key=True).value

    assert jax.jit(jax.value_and_grad(value))(3.0) == approx((1 / 2, 1 / 6), rel=0.01)
