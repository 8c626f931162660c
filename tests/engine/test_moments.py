import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.engine import moments
from jaxmc.engine.moments import Moments, pool
from jaxmc.engine.schedule import schedule_of
from jaxmc.engine.weights import Weighted
from jaxmc.results.summary import add_digits, from_digits, to_digits
from tests.helpers import KEY, UNIT, approx, assert_sound


def join(*parts):
    return pool(Moments.from_tables(np.stack([part.table() for part in parts]), 0), False)


@jax.jit
def moments_of(values, log_weights):
    weighted = Weighted(values[None], log_weights[None])
    exponent = weighted.exponent()
    w = weighted.in_units_of(exponent).reshape(1, 1, 1, 8)
    return moments.moments_of(
        w, w, exponent, np.ones(8, bool), 8.0, np.ones((0, 8), bool), 0, False
    )


@given(st.integers(0, 2**32), st.permutations(range(4)), st.floats(-300, 300), st.floats(0, 30))
def test_moments_merge_in_any_order(seed, order, shift, spread):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((4, 8)).astype("float32")
    logs = (shift + spread * rng.standard_normal((4, 1)) + rng.random((4, 8))).astype("float32")
    a, b, c, d = (moments_of(values[i], logs[i]) for i in order)
    for merged in (functools.reduce(join, (a, b, c, d)), join(join(a, b), join(c, d))):
        w = values * np.exp(logs.astype(float) - merged.exponent.item() * math.log(2))
        assert merged.mean.item() == approx(w.mean(), abs=1e-4 * np.abs(w).mean())
        assert merged.variance.item() == approx(w.var(), rel=3e-4)


@pytest.mark.optimised
def test_a_long_float32_sum_neither_saturates_nor_cancels():
    estimate = jaxmc.integrate(lambda x: 1e4 + x, UNIT, key=KEY, n=2**24, chunk_size=128)
    assert abs(float(estimate.value) - 10000.5) <= 2**-10  # one unit in the last place
    small = jaxmc.integrate(lambda x: 1e4 + x, UNIT, key=KEY, n=300, chunk_size=16)
    assert 300 * small.variance == approx(1 / 12, rel=0.26)  # 5 errors of a variance


@given(st.integers(1, 10**13), st.integers(1, 2**20), st.integers(1, 8), st.booleans())
def test_a_schedule_visits_each_point_once(n, chunk_size, devices, tolerance):
    chunk_size = max(chunk_size, n // 2**17)
    layout = jaxmc.IID().layout(n, 1, n)
    schedule = schedule_of(
        layout, chunk_size, devices, max(n // 2**20, 4096) if tolerance else None, 1
    )
    counts = [schedule.evaluations(stop) for stop in schedule.stops]
    assert counts == sorted(set(counts)) and counts[-1] == n
    in_last = int(schedule.place(np.int32(schedule.stops[-1] - 1), schedule.stops[-1])[2])
    assert schedule.evaluations(schedule.stops[-1] - 1) + in_last == n


def test_counts_add_beyond_32_bits():
    total = add_digits([to_digits([5 * 10**9])[0], to_digits([2**30 - 1])[0]])
    assert from_digits(np.asarray(total), np.dtype("int64")) == 5 * 10**9 + 2**30 - 1


def test_later_laps_draw_fresh_points(monkeypatch):
    layout = jaxmc.Layout(4000, error_from="points", lap=16)
    monkeypatch.setattr(jaxmc.IID, "layout", lambda *_: layout)
    assert_sound(jaxmc.integrate(lambda x: jnp.sqrt(x), UNIT, key=KEY, n=4000), 2 / 3, 0.01)


def test_memory_is_flat_in_n_forward_and_in_reverse():
    def temporaries(n):
        f = lambda a: (
            jaxmc.integrate(
                lambda x: jnp.exp(-a * x @ x), jaxmc.Box(0, 1, dim=8), key=KEY, n=n
            ).value
        )
        return (
            jax.jit(jax.value_and_grad(f)).lower(1.0).compile().memory_analysis().temp_size_in_bytes
        )

    assert temporaries(10**10) < 1.1 * temporaries(10**7)
