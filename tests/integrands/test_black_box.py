import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxmc
from jaxmc import Box, black_box
from tests.helpers import KEY, UNIT, Compilations, approx, assert_sound, keys

SQUARE = Box(0, 1, dim=2)


class Recorder:
    """A vectorised exp(-x - y) that keeps the points it is given."""

    def __init__(self):
        self.batches = []

    def __call__(self, x):
        self.batches.append(x)
        return np.exp(-x.sum(axis=1))

    @property
    def points(self):
        return np.concatenate(self.batches)


def test_scipy_to_infinity_compiles_nothing(precision):
    f = black_box(lambda x: x * scipy.special.k1(x), vectorized=True)
    with Compilations() as compiled:
        estimate = jaxmc.auto_integrate(f, Box(0, np.inf), key=KEY, n=2**14)
    assert_sound(estimate, math.pi / 2, within=1e-3)
    assert compiled.count == 0


def test_python_with_args_in_and_out_of_transformations():
    def ramp(x, corner, label):
        assert type(x) is np.float64 and isinstance(corner, float) and label == "ramp"
        return x - corner if x > corner else 0

    f = black_box(ramp)
    run = lambda corner: jaxmc.integrate(f, UNIT, key=KEY, n=1000, args=(corner, "ramp"))
    batch = jax.jit(jax.vmap(run))(jnp.array([0.25, 0.5]))
    assert_sound(run(0.5), 1 / 8, within=0.1)
    assert batch.value.tolist() == approx([run(0.25).value, run(0.5).value], rel=1e-5)


@pytest.mark.parametrize("domain", [UNIT, jaxmc.Simplex(1)], ids=["numpy", "callback"])
def test_args_keep_their_digits(domain):
    f = black_box(lambda x, time, table, count: time - table[0] + len(range(count)) + 0 * x.sum())
    estimate = jaxmc.integrate(f, domain, key=KEY, n=100, args=(1e9 + 1, np.array([1e9]), 2))
    assert estimate.value == approx(3)


def test_arrays_complex_numbers_and_logarithms():
    run = lambda fn, **options: jaxmc.integrate(
        black_box(fn), UNIT, key=KEY, n=1024, sampler=jaxmc.Sobol(), **options
    )
    assert_sound(run(lambda x: np.array([x, x * x])), np.array([1 / 2, 1 / 3]), within=0.01)
    assert complex(run(lambda x: np.exp(1j * np.pi * x)).value) == pytest.approx(2j / np.pi, 0.01)
    assert run(lambda x: math.log(2 * x) - 900, log=True).log_value == approx(-900, abs=0.01)


@pytest.mark.short("auto", "jit", "sample")
@pytest.mark.parametrize(
    "run",
    [
        lambda f, n: jaxmc.auto_integrate(f, SQUARE, key=KEY, n=n),
        lambda f, n: jaxmc.integrate(f, SQUARE, key=KEY, n=n, sampler=jaxmc.LatinHypercube()),
        lambda f, n: jax.jit(lambda key: jaxmc.integrate(f, SQUARE, key=key, n=n))(KEY),
        lambda f, n: jaxmc.integrate(f, SQUARE, key=KEY, n=n, proposal=jaxmc.Normal([0, 0], 1)),
        lambda f, n: jaxmc.weighted_sample(f, SQUARE, key=KEY, n=n).estimate,
    ],
    ids=["auto", "latin", "jit", "overhanging", "sample"],
)
def test_calls_are_inside_the_domain_and_the_budget(run):
    recorder, n = Recorder(), 20_001
    assert_sound(run(black_box(recorder, vectorized=True), n), math.expm1(-1) ** 2, within=0.03)
    points = recorder.points
    assert points.dtype == np.float64 and 0 < points.min() and points.max() < 1
    assert len(points) <= n + 1


@pytest.mark.parametrize("sampler", [jaxmc.Sobol(), jaxmc.Lattice()], ids=["sobol", "lattice"])
def test_its_error_bar_allows_for_a_jump(sampler):
    """So near the middle, every replicate has half its points on each side, and they all agree."""
    edge, n = 0.5 + 5e-5, 2**10
    f = black_box(lambda x: 1.0 + (x[:, 0] > edge), vectorized=True)
    for key in keys(3):
        assert_sound(jaxmc.integrate(f, SQUARE, key=key, n=n, sampler=sampler), 2 - edge, 8 / n)


def test_the_smallest_search_keeps_to_its_budget():
    calls = []
    f = jaxmc.black_box(lambda x: calls.append(len(x)) or x.sum(axis=1), vectorized=True, like=0.0)
    estimate = jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=2), key=KEY, n=897)
    assert sum(calls) == estimate.n <= 897


def test_calls_are_inside_a_region():
    recorder, region = Recorder(), jaxmc.Region([(0, 1), (0, lambda x: x / 3)])
    sampler = jaxmc.Lattice(periodize="sine")
    jaxmc.integrate(black_box(recorder, vectorized=True), region, key=KEY, n=2**14, sampler=sampler)
    x, y = recorder.points.T
    assert np.all((0 <= y) & (y <= x / 3))


@pytest.mark.parametrize("domain", [SQUARE, jaxmc.Ball(2)], ids=["numpy", "callback"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_arrives_as_itself_with_its_point(domain, vectorized):
    class OffTable(Exception):
        pass

    def table(x):
        if np.any(x[..., 0] > 0.9):
            raise OffTable("too far")
        return x[..., 0]

    with pytest.raises(OffTable, match=r"too far\n.*x = \[0\.9"):
        jaxmc.integrate(black_box(table, vectorized), domain, key=KEY, n=1000)


def test_no_gradient_but_tuning_works():
    f = black_box(lambda x, rate: np.exp(-rate * x), vectorized=True)
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda rate: jaxmc.integrate(f, UNIT, key=KEY, n=100, args=(rate,)).value)(1.0)
    start = jaxmc.TruncatedExponential(1.0, UNIT)
    assert jaxmc.tune(f, UNIT, start, key=KEY, args=(5.0,)).proposal.rate == approx(5, rel=0.05)


def test_mistakes():
    run = lambda f: jaxmc.integrate(f, SQUARE, key=KEY, n=100)
    with pytest.raises(TypeError, match="black_box"):
        run(lambda x: scipy.special.k1(x[0]))
    with pytest.raises(ValueError, match="a row for each point"):
        run(black_box(lambda x: x.sum(), vectorized=True))
    with pytest.raises(TypeError, match="must return numbers"):
        run(black_box(lambda x: None))


def test_with_no_cpu_backend(monkeypatch, capsys):
    def local_devices(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", local_devices)
    f, run = black_box(np.sum), functools.partial(jaxmc.integrate, key=KEY, n=1000)
    assert_sound(run(f, SQUARE, progress=True), 1, within=0.02)
    start = jaxmc.TruncatedExponential(1.0, UNIT)
    assert jaxmc.tune(jnp.exp, UNIT, start, key=KEY, n=64, steps=3, progress=True).ok
    assert "3/3" in capsys.readouterr().err
    for call in (
        lambda: run(f, jaxmc.Ball(7)),
        lambda: jax.jit(lambda: run(f, SQUARE))(),
        lambda: jaxmc.rejection_sample(f, UNIT, key=KEY, n=7),
        lambda: jax.jit(lambda: run(jnp.exp, UNIT, progress=True))(),
    ):
        with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
            call()
