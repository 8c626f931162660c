"""A small integral under a transformation is one pass, and keeps the guards of a long one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmc

from ..helpers import KEY, UNIT, approx, keys


def test_each_point_is_evaluated_once_for_a_value_and_its_gradient():
    seen = []

    def f(x, a):
        jax.debug.callback(seen.append, x)
        return jnp.exp(a * x)

    value = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=16, args=(a,)).value
    jax.block_until_ready(jax.jit(jax.value_and_grad(value))(1.0))
    jax.effects_barrier()
    assert len(seen) == len(set(map(float, seen))) == 16


@pytest.mark.parametrize("sampler", [jaxmc.IID(), jaxmc.Stratified(), jaxmc.Sobol()], ids=type)
def test_one_pass_agrees_with_the_loop(sampler, float64):
    def run(a, **how):
        f, q = lambda x: jnp.stack([jnp.sin(a * x), x**2]), jaxmc.Normal(a, 1)
        estimate = jaxmc.expectation(f, q, key=KEY, n=512, sampler=sampler, covariance=True, **how)
        return jnp.hstack([estimate.value, estimate.stderr, estimate.covariance[0], estimate.ess])

    at = lambda **how: jax.jit(lambda a: jax.jvp(lambda a: run(a, **how), (a,), (1.0,)))(0.7)
    assert np.hstack(at()) == approx(np.hstack(at(chunk_size=64)), rel=1e-9)


def decay(x, a):
    """NaN below zero, where it has no weight, and so are its derivatives."""
    return jnp.exp(-a * jnp.sqrt(x))


SPELLINGS = {
    "plain": decay,
    "checkpoint": jax.checkpoint(lambda x, a: decay(x, a) + 0 * a * jnp.log(abs(1 - x))),
    "scan": lambda x, a: jax.lax.scan(lambda c, _: (c * decay(x, a / 2), None), 1.0, length=2)[0],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_points_with_no_weight_pass_no_derivative_of_any_order(name, float64):
    q, n, half_line = jaxmc.Normal(1, 2), 64, jaxmc.Box(0, np.inf)
    how = dict(key=KEY, n=n, proposal=q)
    value = lambda a: jaxmc.integrate(SPELLINGS[name], half_line, args=(a,), **how).value
    x = np.asarray(q.sample(KEY, n))
    x = x[x > 0]
    w = np.exp(-1.5 * np.sqrt(x) - q.log_prob(x)) / n
    first, second = -(w * np.sqrt(x)).sum(), (w * x).sum()
    modes = jax.grad(value), jax.jacfwd(value), jax.grad(jax.grad(value)), jax.hessian(value)
    assert jax.jit(lambda a: [mode(a) for mode in modes])(1.5) == approx([first] * 2 + [second] * 2)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_sharded_batch_shares_its_work(kind):
    mesh = jax.make_mesh((8,), ("batch",), (kind,))
    f = lambda x: jnp.sin(x).sum()
    run = lambda key: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=4), key=key, n=4096).value
    batch, whole = jax.jit(jax.vmap(run)), keys(8 * 50)
    sharded = jax.device_put(whole, NamedSharding(mesh, PartitionSpec("batch")))
    assert np.asarray(batch(sharded)) == approx(batch(whole), rel=1e-5)
    text = batch.lower(sharded).compile().as_text()
    assert "all-gather" not in text and batch(sharded).sharding.spec == PartitionSpec("batch")
