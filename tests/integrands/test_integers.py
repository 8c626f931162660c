"""An integer in `args` is Python's, and an array of them is JAX's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxmc
from jaxmc.integrands.arguments import exact
from tests.helpers import KEY, UNIT, Compilations, approx

LATE, EARLY = 1_700_000_100, 1_700_000_000
CASES = [
    (lambda k: 10**-k, (3,), 1e-3),
    (lambda k: 2**k, (40,), 2**40),
    (lambda k: 1 << k, (np.int32(40),), 2**40),
    (lambda m: m * (m - 1) // 2, (100_000,), 4_999_950_000),
    (lambda m: m * (m - 1) // 2, (np.int64(100_000),), 4_999_950_000),
    (lambda p: p["m"] ** 2 + p["k"][0], ({"m": 10**6, "k": [10**11]},), 1.1e12),
    (lambda a, b, k: a * k - b * k, (LATE, EARLY, 7), 700),
    (lambda a, b: a**3 - b**3 + a - EARLY, (LATE, LATE), 100),
    (lambda a, b: (a - b) * 1e11 + a, (np.int64(10**12 + 5), 10**12), 1.5e12),
    (lambda t: -(t**4) + abs(-(t**4)) * 2, (300,), 300**4),
    (lambda k: 2**k / 2 ** (k - 3), (5000,), 8),
    (lambda s: s * 6364136223846793005 % 1000, (12345,), 12345 * 6364136223846793005 % 1000),
    (lambda s: s * 1103515245 & 255, (12345,), 12345 * 1103515245 & 255),
    (lambda t: t**4 * jnp.arange(400.0)[t], (300,), 300**5),
    (lambda i: [2, 3, 5][i] * math.factorial(i + 1) * jnp.ones(i).sum(), (2,), 60),
    (lambda t: jnp.maximum(t**4, 5.0), (300,), 300**4),
    (lambda t: lax.fori_loop(0, t, lambda _, s: s + t**4, 0.0), (256,), 256**5),
    (lambda t, k: jnp.diff(t)[0] * k**2, (np.array([EARLY, LATE]), 3), 900),
]


def every_case(x, all_args):
    return [case(*args) + 0 * x for (case, _, _), args in zip(CASES, all_args, strict=True)]


class Mutable:
    def __call__(self, x, all_args):
        return every_case(x, all_args)


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("f", [every_case, Mutable()], ids=["function", "object"])
def test_arithmetic_is_exact(f, precision):
    found = jaxmc.integrate(f, UNIT, key=KEY, n=64, args=([args for _, args, _ in CASES],))
    assert list(map(float, found.value)) == approx([value for *_, value in CASES], rel=2e-6)


@given(*[st.integers(-(2**80), 2**80)] * 2, st.integers(0, 9))
def test_every_operator_agrees_with_pythons(a, b, k):
    def results(a, b, k):
        whole = [a + b, 1 - a, a * b, -a, abs(a), ~a, a**k, 3**k, a << k, a >> k, a & b, a | 7]
        divided = [a // b, a % b, a / b, 7 // b, 7 % b] if b else []
        return [*whole, *divided, a ^ b, a + 1 > a, a == b, a * 0.5, 2.0**-k, k * k + a, k < a]

    assert results(exact(a), exact(b), exact(k)) == results(a, b, k)
    assert hash(exact(a)) == hash(a)


@pytest.mark.long
def test_a_large_result_in_a_derivative():
    f = lambda x, a, t: a * t**4 + 0 * x
    run = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=64, args=(a, 300)).value
    assert jax.jit(jax.value_and_grad(run))(2.0) == approx((2 * 300**4, 300**4), rel=2e-6)


@pytest.mark.long
def test_an_array_compiles_once_and_can_be_batched():
    f = lambda x, i: jnp.arange(4.0)[i] + 0 * x
    run = lambda i: jaxmc.integrate(f, UNIT, key=KEY, n=64, args=(i,)).value
    assert run(np.array(1)) == approx(1)
    with Compilations() as compiled:
        assert run(np.array(3)) == approx(3)
    assert compiled.count == 0
    assert jax.jit(jax.vmap(run))(jnp.arange(1, 3)).tolist() == approx([1, 2])


def test_an_array_that_jax_cannot_hold_is_refused():
    with pytest.raises(OverflowError, match="`args` holds 1000000000000"):
        jaxmc.integrate(lambda x, t: x, UNIT, key=KEY, n=64, args=(np.array([1, 10**12]),))
