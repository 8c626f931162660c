"""Every verb under every transformation, wherever the parameter is kept."""

import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc import Box
from tests.helpers import KEY, UNIT, approx

SQUARE, NORMAL = Box(-4, 4, dim=2), jaxmc.Normal([0, 0], 1)


def peak(x, a):
    return jnp.exp(-a * x @ x)


class Peak(eqx.Module):
    a: jax.Array

    def __call__(self, x):
        return peak(x, self.a)


PLACES = {
    "args": lambda a: (peak, (a,)),
    "closure": lambda a: (lambda x: peak(x, a), ()),
    "module": lambda a: (Peak(a), ()),
}
small = dict(key=KEY, n=1024)
VERBS = {
    "integrate": lambda f, args: jaxmc.integrate(f, SQUARE, args=args, **small).value,
    "strata": lambda f, args: (
        jaxmc.integrate(
            f, SQUARE, args=args, sampler=jaxmc.Stratified(2, "optimal"), proposal=NORMAL, **small
        ).value
    ),
    "expectation": lambda f, args: jaxmc.expectation(f, NORMAL, args=args, **small).value,
    "histogram": lambda f, args: jaxmc.histogram(
        jnp.sum, f, SQUARE, bins=[-1, 0, 1], args=args, **small
    ).value[0],
    "auto_integrate": lambda f, args: (
        jaxmc.auto_integrate(f, SQUARE, args=args, methods=["Plain", "Laplace"], **small).value
    ),
    "weighted_sample": lambda f, args: (
        jaxmc.weighted_sample(f, SQUARE, args=args, methods="Laplace", **small).estimate.value
    ),
    "adapt": lambda f, args: jaxmc.adapt(
        f, SQUARE, args=args, key=KEY, n=256, methods="Separable"
    ).history[0],
    "tune": lambda f, args: jaxmc.tune(f, SQUARE, NORMAL, args=args, steps=2, **small).history[0],
    "rejection_sample": lambda f, args: jaxmc.rejection_sample(
        f, SQUARE, args=args, **small
    ).points[0, 0],
}


@pytest.mark.short(
    "integrate-args",
    "integrate-module",
    "expectation-args",
    "expectation-closure",
    "weighted_sample-module",
    "tune-closure",
    "rejection_sample-args",
    "rejection_sample-closure",
    "rejection_sample-module",
)
@pytest.mark.parametrize("verb, place", [(v, p) for v in VERBS for p in PLACES])
def test_tracing(verb, place):
    value = lambda a: VERBS[verb](*PLACES[place](a))
    # Together they hold each mode of differentiation, both inside a batch and around one.
    batch = jax.vmap(jax.grad(value))
    is_refused = verb in ("adapt", "tune", "rejection_sample")
    with pytest.raises(TypeError, match="derivative") if is_refused else contextlib.nullcontext():
        assert jax.eval_shape(batch, jnp.ones(2)).shape == (2,)
    if place == "closure":
        assert jax.eval_shape(jax.jacfwd(jax.vmap(value)), jnp.ones(2)).shape == (2, 2)


@pytest.mark.long
def test_the_gradient_of_a_closure_after_adapting():
    value = lambda a: jaxmc.auto_integrate(lambda x: peak(x, a), SQUARE, key=KEY, n=2**16).value
    assert jax.grad(value)(3.0) == approx(-math.pi / 9, rel=0.03)


def below(t, stop=lambda t: t):
    return jaxmc.integrate(lambda x: x < stop(t), UNIT, key=KEY, n=4096).value


@pytest.mark.short("jit")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_step_that_is_not_differentiated_is_no_error(wrap):
    slope, share = wrap(jax.grad(lambda t: (t, below(t)), has_aux=True))(0.5)
    assert slope == 1 and share == approx(0.5, abs=0.04)


def test_nor_is_one_whose_gradient_is_stopped():
    stopped = lambda t: t * below(t, jax.lax.stop_gradient)
    assert jax.jit(jax.grad(stopped))(0.5) == approx(0.5, abs=0.04)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_step_has_a_slope_with_no_jit(derivative):
    assert derivative(below)(0.5) == approx(1, rel=0.02)
