"""Threads, groups and rewritten sums must change nothing but the time and the memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._core.sums import with_quick_sums
from jaxmc.engine import threads
from tests.helpers import KEY, approx

CUBE = jaxmc.Box(0, 1, dim=3)


def gaussian(x, rate=1.0):
    return jnp.exp(-rate * (x * x).sum())


@pytest.mark.parametrize("sampler", [jaxmc.IID(), jaxmc.Sobol(2), jaxmc.Stratified()])
def test_the_number_of_threads_changes_nothing(monkeypatch, precision, sampler):
    def run(count):
        monkeypatch.setattr(threads, "count", lambda: count)
        cube = jaxmc.Box(0, 1, dim=3)
        return jaxmc.integrate(gaussian, cube, key=KEY, n=20_001, chunk_size=512, sampler=sampler)

    alone, shared = run(1), run(7)
    assert shared.value.dtype == precision and shared.n == alone.n
    assert (shared.value, shared.stderr) == (alone.value, alone.stderr)


def test_a_setting_of_one_thread_holds_for_all_the_work():
    read = lambda: jax.config.jax_default_matmul_precision
    with jax.default_matmul_precision("bfloat16"):
        assert threads.dispatch([read] * 5, 3) == ["bfloat16"] * 5


def test_sums_become_products_with_the_same_values():
    inner = jax.jit(lambda x: x @ (2 * x))
    chunk = jax.vmap(lambda x: jnp.log(x).sum() + inner(x) + x.prod(), in_axes=1)
    x = np.array([[1, 0, np.nan, 2], [3, 1, 1, 0.5]], np.float32)
    rewritten = lambda x: with_quick_sums(chunk, x)
    before, after = (jax.jit(function).lower(x).as_text() for function in (chunk, rewritten))
    for slow in ("stablehlo.add across", "batching_dims"):
        assert slow in before and slow not in after
    assert after.count("dot_general") == after.count("HIGHEST, HIGHEST") > 0
    np.testing.assert_allclose(rewritten(x), chunk(x), rtol=1e-6)


def test_long_sums_are_right_alone_and_in_a_batch():
    x = np.random.default_rng(0).random((3, 150, 8), np.float32)
    total = lambda chunk: with_quick_sums(jax.vmap(jnp.sum, 1), chunk)
    np.testing.assert_allclose(jax.jit(total)(x[0]), x[0].sum(axis=0), rtol=2e-6)
    np.testing.assert_allclose(jax.jit(jax.vmap(total))(x), x.sum(axis=1), rtol=2e-6)


@pytest.mark.long
def test_a_batch_in_groups_agrees_with_its_members():
    def run(rate, seed):
        options = dict(n=1000, args=(rate,), chunk_size=3000, rtol=0.035)
        return jaxmc.integrate(gaussian, CUBE, key=jax.random.key(seed), **options)

    rates, seeds = jnp.linspace(0.1, 2, 7), jnp.arange(2)
    batch = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(rates, seeds)
    for seed, place in ((0, 0), (1, 3), (1, 6)):
        alone = run(rates[place], seed)
        assert batch.value[seed, place] == approx(alone.value, rel=1e-6)
        assert batch.n[seed, place] == alone.n


def decay(rate, n=1000, dim=3):
    f, cube = lambda x, rate: jnp.exp(-rate * x.sum()), jaxmc.Box(0, 1, dim=dim)
    options = dict(key=KEY, n=n, args=(rate,), chunk_size=3000, sampler=jaxmc.Lattice())
    return jaxmc.integrate(f, cube, **options).value


@pytest.mark.short("vmap of grad", "grad of vmap")
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.grad(lambda rates: jax.vmap(f)(rates).sum()),
        lambda f: lambda rates: jnp.diag(jax.jacfwd(jax.vmap(f))(rates)),
    ],
    ids=["vmap of grad", "grad of vmap", "jacobian"],
)
def test_derivatives_of_a_batch_in_groups(transform):
    rates = np.linspace(0.5, 2, 7, dtype=np.float32)
    side, slope = -np.expm1(-rates) / rates, (np.exp(-rates) * (1 + rates) - 1) / rates**2
    # Independent points would leave about 2%.
    assert jax.jit(transform(decay))(rates).tolist() == approx(3 * side**2 * slope, rel=0.01)


@pytest.mark.short("gradient")
@pytest.mark.parametrize(
    "run",
    [
        jax.grad(lambda rate: decay(rate, 10**4, 20)),
        lambda rate: (
            jaxmc.histogram(
                jnp.mean, lambda x: rate * gaussian(x), CUBE, key=KEY, n=10**4, bins=[0, 0.5, 1]
            ).value
        ),
    ],
    ids=["gradient", "histogram"],
)
def test_a_batch_of_gradients_or_histograms_is_bounded_in_memory(run):
    program = jax.jit(jax.vmap(run)).lower(np.ones(5000, np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**24


@pytest.mark.long
def test_a_batch_needs_no_more_chunks_in_memory():
    cube = jaxmc.Box(0, 1, dim=20)
    batch = jax.jit(jax.vmap(lambda key: jaxmc.integrate(gaussian, cube, key=key, n=10**5)))
    keys = jax.random.split(KEY, 5000)
    program = batch.lower(keys).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**24
    assert " sort(" not in program.as_text()  # for a small integral, a third of the time
