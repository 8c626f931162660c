"""A small integral under a transformation is one pass, and keeps the guards of a long one."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmc
from tests.helpers import KEY, UNIT, approx, keys


def test_each_point_is_evaluated_once_for_a_value_and_its_gradient():
    seen = []

    def f(x, a):
        jax.debug.callback(seen.append, x)
        return jnp.exp(a * x)

    value = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=16, args=(a,)).value
    jax.block_until_ready(jax.jit(jax.value_and_grad(value))(1.0))
    jax.effects_barrier()
    assert len(seen) == len(set(map(float, seen))) == 16


@pytest.mark.short("Stratified")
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


@jax.custom_vjp
def with_own_rule(x, a):
    return decay(x, a)


with_own_rule.defvjp(
    lambda x, a: (with_own_rule(x, a), (x, a)),
    lambda kept, bar: jax.vjp(decay, *kept)[1](bar + 0 * jnp.log(abs(1 - kept[0]))),
)
SPELLINGS = {
    "custom rule": with_own_rule,
    "plain": decay,
    "checkpoint": jax.checkpoint(lambda x, a: decay(x, a) + 0 * a * jnp.log(abs(1 - x))),
    "scan": lambda x, a: jax.lax.scan(lambda c, _: (c * decay(x, a / 2), None), 1.0, length=2)[0],
}


@pytest.mark.short("custom rule-grad")
@pytest.mark.parametrize(
    "name, mode",
    [
        ("custom rule", jax.grad),
        ("plain", jax.jacfwd),
        ("checkpoint", jax.grad),
        ("scan", jax.grad),
        ("plain", jax.grad),
        ("checkpoint", jax.jacfwd),
        ("scan", jax.jacfwd),
    ],
)
def test_points_with_no_weight_pass_no_derivative_of_any_order(name, mode, float64):
    q, n, half_line = jaxmc.Normal(1, 2), 64, jaxmc.Box(0, np.inf)
    how = dict(key=KEY, n=n, proposal=q)
    value = lambda a: jaxmc.integrate(SPELLINGS[name], half_line, args=(a,), **how).value
    x = np.asarray(q.sample(KEY, n))
    x = x[x > 0]
    w = np.exp(-1.5 * np.sqrt(x) - q.log_prob(x)) / n
    first, second = -(w * np.sqrt(x)).sum(), (w * x).sum()
    both = jax.jit(mode(lambda a: (mode(value)(a),) * 2, has_aux=True))
    assert both(1.5) == approx([second, first])


@pytest.mark.long
def test_a_batch_of_pullbacks_can_be_taken_apart():
    f, how = lambda x, a: jnp.exp(a * x), dict(key=KEY, n=64, chunk_size=64)
    value = lambda a: jaxmc.integrate(f, UNIT, args=(a,), **how).value

    @jax.jit
    def one_by_one(rates):
        pullbacks = jax.vmap(lambda a: jax.vjp(value, a)[1])(rates)
        return jax.lax.map(lambda pull: pull(jnp.ones(()))[0], pullbacks)

    x, rates = np.asarray(jaxmc.Uniform(UNIT).sample(KEY, 64)), np.float32([0, 1, 2])
    assert one_by_one(rates).tolist() == approx(np.exp(np.outer(rates, x)) @ x / 64, rel=1e-5)


@pytest.mark.short("Explicit-256")
@pytest.mark.parametrize(("kind", "chunk_size"), [("Auto", None), ("Auto", 256), ("Explicit", 256)])
def test_a_sharded_batch_shares_its_work(kind, chunk_size):
    mesh, how = jax.make_mesh((8,), ("batch",), (AxisType[kind],)), dict(chunk_size=chunk_size)
    f = lambda x: jnp.sin(x).sum()
    run = lambda key: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=4), key=key, n=1024, **how).value
    batch, whole = jax.jit(jax.vmap(run)), keys(8 * 50)
    sharded = jax.device_put(whole, NamedSharding(mesh, PartitionSpec("batch")))
    with jax.set_mesh(mesh) if kind == "Explicit" else contextlib.nullcontext():
        program = batch.lower(sharded).compile()
    assert np.asarray(program(sharded))[::57] == approx(list(map(run, whole[::57])), rel=1e-5)
    assert "all-gather" not in program.as_text()
    assert program.output_shardings.spec == PartitionSpec("batch")
