"""Reading the conditions of a function from its trace."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc._core.traces.margins import read_margins
from tests.helpers import approx

POINT = np.array([1.0, 2.0, -1.0, 3.5])  # 2, 1 and 4 short of 3, and past it


def read(f, log=False):
    """With each margin that is not met priced at its size."""
    price = lambda margins, _: jnp.maximum(margins, 0)
    at = lambda x: read_margins(lambda x: (x, f(x)), x, log=log, price=price)
    return eqx.filter_jit(at)(jnp.asarray(POINT))


def carried(step, start):
    return lambda x: lax.scan(lambda carry, a: (step(carry, a), None), start, x)[0]


def long_chain(x):
    alive = True
    for turn in range(400):
        alive &= x[1] > 3 - (turn > 0) * 5
    return alive


number = lambda truth: truth.astype(float)
ASKED = {
    "and": (lambda x: (x[0] > 3) & (x[1] >= 3), 3),
    "or": (lambda x: (x[0] > 3) | (x[1] > 3), 1),
    "not": (lambda x: ~((x[0] < 3) | (x[2] <= 3)), 6),
    "xor": (lambda x: (x[0] > 3) ^ (x[3] > 0), 0),
    "all": (lambda x: (x > 3).all(), 7),
    "paths": (lambda x: (x > 3)[jnp.array([[0, 1], [2, 3]])].all(axis=1).any(), 3),
    "set": (lambda x: (x > 3).at[2].set(True).all(), 3),
    "where": (lambda x: jnp.where(x[0] > 3, jnp.sin(x[1]), 0), 2),
    "where_not": (lambda x: jnp.where(x[0] < 3, 0, x[1]), 2),
    "product": (lambda x: number(x[0] > 3) * x[1] * number(x[2] > 3), 6),
    "complement": (lambda x: 1 - number(x[0] < 3), 2),
    "heaviside": (lambda x: jnp.heaviside(x[0] - 3, 0.0), 2 + 2),  # it compares twice
    "call": (lambda x: jnp.exp(x[1]) * jnp.maximum(x[0] - 3, 0), 2),
    "relu": (lambda x: jax.nn.relu(x[2]), 1),
    "cond": (lambda x: lax.cond(x[0] > 3, lambda: x[1], lambda: jnp.zeros(())), 2),
    "switch": (lambda x: lax.switch((x > 3).sum(), [lambda: 0.0] * 2 + [lambda: 1.0]), 1),
    "minimum": (lambda x: jnp.minimum(3 - x[0], 100 * (3 - x[1])) < 0, 2),
    "maximum": (lambda x: 3 - x[:3].max() < 0, 1),
    "scaled": (lambda x: (np.array([-2.0, 5.0]) * jnp.minimum(x[:2], 9) > 15).any(), 1),
    "abs": (lambda x: jnp.abs(x[2]) > 3, 2),
    "band": (lambda x: (jnp.abs(x - 3) < 0.5).all(), 1.5 + 0.5 + 3.5),
    "exp": (lambda x: 2 * jnp.exp(x[0]) > 2 * np.exp(3), 2),
    "at_least": (lambda x: (x > 3).sum() >= 3, 3),
    "more_than": (lambda x: jnp.count_nonzero(x > 3) > 1, 1),
    "at_most": (lambda x: number(x < 3).mean() <= 0.25, 3),
    "exactly": (lambda x: (x > 3).sum() == 0, 0.5),
    "too_many": (lambda x: (x > 3).sum() >= 5, np.inf),
    "weighted": (lambda x: np.array([1.0, 1, 9, 1]) @ number(x > 3) > 9.5, 4),
    "python_sum": (lambda x: sum(jnp.where(a > 3, 1, 0) for a in x) >= 2, 1),
    "sorted": (lambda x: jnp.sort(x)[-3] > 3, 3),
    "top_k": (lambda x: lax.top_k(x, 2)[0][1] > 3, 1),
    "cumprod": (lambda x: jnp.cumprod(number(x > 3))[1], 3),
    "scan_and": (carried(lambda alive, a: alive & (a > 3), True), 7),
    "scan_or": (carried(lambda hit, a: hit | (a > 4), False), 0.5),
    "scan_where": (carried(lambda alive, a: jnp.where(a < 3, 0.0, alive), 1.0), 7),
    "scan_cond": (carried(lambda hit, a: lax.cond(a > 4, lambda: True, lambda: hit), False), 0.5),
    "scan_count": (lambda x: carried(lambda n, a: n + jnp.where(a > 3, 1, 0), 0)(x) >= 3, 3),
    "scan_peak": (lambda x: carried(jnp.maximum, 0.0)(x) > 4, 0.5),
    "scan_last": (carried(lambda _, a: a > 5, False), 1.5),
    "long_chain": (long_chain, 1),
}


@pytest.mark.short("not", "paths", "cond", "minimum", "band", "at_most", "scan_and", "scan_count")
@pytest.mark.parametrize("name", ASKED)
def test_the_cost_is_that_of_the_cheapest_way_in(name):
    f, cost = ASKED[name]
    assert read(f).cost == approx(cost, abs=1e-5)


@pytest.mark.long
def test_the_costs_are_the_same_in_float64(float64):
    for name, (f, cost) in ASKED.items():
        assert read(f).cost == approx(cost, abs=1e-12), name


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.where((x > 3).all(), -x @ x, -jnp.inf),
        lambda x: -x @ x + 2 * jnp.where(x > 3, 0, -jnp.inf).sum(),
        lambda x: jnp.log(number((x > 3).all())) - x[0],
    ],
)
def test_a_logarithm_vanishes_at_minus_infinity(f):
    assert read(f, log=True).cost == approx(7)


def test_each_branch_of_a_minimum_has_its_own_margin():
    reading = read(lambda x: jnp.minimum(3 - x[0], 100 * (3 - x[1])) < 0)
    assert reading.has_union and reading.margins == approx(np.array([2, 100]))
    assert not read(lambda x: (x > 3).all()).has_union


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.exp(-x @ x),
        lambda x: jnp.where(x[0] > 3, x[1], x[2]),
        lambda x: jax.nn.softplus(x).sum() + jax.scipy.stats.norm.cdf(x[0]),
    ],
)
def test_comparisons_that_make_nothing_vanish_are_no_conditions(f):
    assert read(f).margins.size == 0


def test_a_check_in_a_branch_that_is_not_taken_does_not_fire():
    assert read(lambda x: eqx.error_if(x[0] > 3, x[1] > 100, "too large")).margins.size == 0
