"""A custom derivative's rule gives the slope that it defines, or raises."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxmc
from tests.helpers import KEY, approx


def value_with(rule):
    """The integral of `a`, by a function whose tangent is `rule(tangent, x)`."""
    same = jax.custom_jvp(lambda x, a: a + 0 * x)
    same.defjvp(lambda primals, dots: (same(*primals), rule(dots[1], primals[0])))
    return lambda a: jaxmc.integrate(same, jaxmc.Box(0, 1), key=KEY, n=64, args=(a,)).value


@pytest.mark.short("plain")
@pytest.mark.parametrize(
    "rule",
    [lambda t, x: lax.stop_gradient(t), lambda t, x: jnp.where(x < 0.5, t, lax.stop_gradient(t))],
    ids=["plain", "where"],
)
def test_a_stopped_tangent_raises_in_reverse_mode_or_is_right(rule):
    """JAX has no transpose for it, until Lineax is imported and adds the identity."""
    try:
        slope = jax.grad(value_with(rule))(2.0)
    except NotImplementedError as error:
        assert "stop_gradient" in str(error)
    else:
        assert slope == approx(1)


@pytest.mark.long
def test_a_stopped_tangent_that_looks_like_a_batched_branch(precision):
    rule = lambda t, x: lax.select(x < 0.5, t, lax.stop_gradient(t))
    assert jax.jit(jax.grad(value_with(rule)))(2.0) == approx(1)


def test_a_branch_that_is_not_taken_passes_back_no_nan():
    def f(x, a):
        jax.debug.callback(lambda: None)  # so that the batch meets the branch's derivative
        return lax.cond(a > 0, jnp.log, jnp.square, a) + 0 * x

    value = lambda a: jaxmc.integrate(f, jaxmc.Box(0, 1), key=KEY, n=64, args=(a,)).value
    total = lambda batch: jax.vmap(jax.vmap(value))(batch).sum()
    assert jax.jit(jax.grad(total))(jnp.array([[-1.0, 2.0]]))[0].tolist() == approx([-2, 0.5])
