"""A cut as an integrand like any other."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import cut
from tests.helpers import KEY, UNIT, approx, assert_sound, warns

SQUARE = jaxmc.Box(0, 1, dim=2)


def disc(x):
    return x @ x - 1


@pytest.mark.short("float32")
def test_it_has_the_value_of_the_indicator(precision):
    how = dict(key=KEY, n=2**12, sampler=jaxmc.Sobol())
    square = jaxmc.Box(0, 1, dim=2)
    ours = jaxmc.integrate(cut(disc), square, **how)
    plain = jaxmc.integrate(lambda x: disc(x) < 0, square, **how)
    assert [ours.value, ours.stderr] == approx([plain.value, plain.stderr], rel=1e-6)
    assert jaxmc.integrate(cut(disc), square, log=True, **how).value == approx(
        plain.value, rel=1e-5
    )


def test_f_may_be_any_tree_and_nan_outside():
    f = lambda x: {"dome": jnp.sqrt(-disc(x)), "wave": 1j * x.astype(jnp.complex64)}
    how = dict(key=KEY, n=2**14, controls=[jaxmc.Control(lambda x: x[0], 0.5)])
    estimate = jax.jit(lambda: jaxmc.integrate(cut(disc, f), SQUARE, **how))()
    assert estimate.ok
    assert abs(estimate.value["dome"] - math.pi / 6) < 5 * estimate.stderr["dome"]
    assert np.abs(np.asarray(estimate.value["wave"]) - 1j / 3).max() < 5 / 2 / 2**7


def test_any_function_may_call_it():
    half = cut(disc, lambda x: x[0])
    assert [half(np.array([0.5, 0.5])), half(np.array([0.9, 0.9]))] == [0.5, 0]
    assert_sound(jaxmc.hit_or_miss(half, SQUARE, height=1, key=KEY, n=2**14), 1 / 3, within=0.02)
    accepted = jaxmc.rejection_sample(cut(disc), SQUARE, key=KEY, n=500, bound=1)
    assert accepted.ok and (np.linalg.norm(accepted.points, axis=1) < 1).all()


def test_a_nan_is_reported_unless_another_condition_fails():
    root = lambda x: jnp.sqrt(x - 0.5) - 0.5
    with warns("non_finite"):
        jaxmc.integrate(cut(root), UNIT, key=KEY, n=1000)
    guarded = cut(lambda x: (0.5 - x, root(x)))
    assert_sound(jaxmc.integrate(guarded, UNIT, key=KEY, n=1000), 0.25, within=0.1)


@pytest.mark.parametrize(
    "f, message",
    [
        (cut(lambda x: x < 0.5), "but returns booleans"),
        (cut(jaxmc.black_box(lambda x: x < 0.5)), "but returns booleans"),
        (lambda x: cut(lambda x: x < 0.5)(x), "but returns booleans"),
        (cut(lambda x: jax.lax.complex(x, x)), "but returns complex"),
        (cut(lambda x: x, cut(lambda x: x)), "cannot be another"),
    ],
)
def test_mistakes(f, message):
    with pytest.raises(TypeError, match=message):
        jaxmc.integrate(f, UNIT, key=KEY, n=16)
