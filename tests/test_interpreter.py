"""Values flow through calls, branches and loops as they do when the trace is run."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxmc._core.traces.analyses import inputs_read, outputs_reached, shares_key
from jaxmc._core.traces.decisions import has_edges
from jaxmc._core.traces.jaxprs import ESTIMATE_KEY, mark


def shifted(loop):
    """`a` reaches the result only after two turns, and `c` never does."""
    step = lambda state: (state[1], state[2], state[2], 2 * state[3])
    return lambda a, b, c: loop(step, (b, b, a, c))[0]


def scanned(step, state):
    return lax.scan(lambda state, _: (step(state), None), state, length=3)[0]


def until_large(step, state):
    return lax.while_loop(lambda state: state[0] < 3, step, state)


first = jax.custom_jvp(lambda a, b: a)
first.defjvps(None, lambda dot, *_: dot)

READ_A_AND_B = {
    "scan": shifted(scanned),
    "while": shifted(until_large),
    "a loop's test": lambda a, b, c: lax.while_loop(lambda s: s < a, lambda s: s + 1, b),
    "a loop's rows": lambda a, b, c: lax.scan(lambda s, r: (s * c, r + b), c, a * jnp.ones(2))[1],
    "a branch's index": lambda a, b, c: lax.cond(a > 0, lambda b, c: b, lambda b, c: -b, b, c),
    "calls": jax.jit(jax.checkpoint(lambda a, b, c: a * b * lax.stop_gradient(c))),
    "a custom derivative": lambda a, b, c: first(a, b),
}


@pytest.mark.parametrize("name", READ_A_AND_B)
def test_dependence(name):
    assert inputs_read(jax.make_jaxpr(READ_A_AND_B[name])(1.0, 1.0, 1.0).jaxpr) == [
        True,
        True,
        False,
    ]


def test_a_value_passes_through_stop_gradient_and_mutable_arrays():
    @jax.jit
    def f(a, b):
        cell = jax.new_ref(jnp.zeros(()))
        cell[...] = b
        return a, lax.stop_gradient(b), cell[...]

    assert outputs_reached(jax.make_jaxpr(f)(1.0, 1.0).jaxpr, 1) == [False, True, True]


def test_a_jump_that_a_loop_carries():
    jumps = lambda f: has_edges(f, 1.0)
    assert jumps(lambda x: shifted(scanned)(jnp.floor(x), x, x))
    assert not jumps(lambda x: shifted(scanned)(x, x, jnp.floor(x)))


def test_a_shared_key_in_a_loop_that_reads_the_point():
    def f(x, key):
        return scanned(lambda total: mark(key, ESTIMATE_KEY) or total + x, x)

    jaxpr = jax.make_jaxpr(f)(1.0, 1).jaxpr
    assert shares_key(jaxpr, 1) and not shares_key(jaxpr, 2)
