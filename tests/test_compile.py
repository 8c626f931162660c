"""What compiles, and that compiling a call whole changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._core.arrays import eager
from jaxmc.adaptive import preparation
from tests.helpers import KEY, Compilations, approx, assert_sound, keys

OTHER_KEY = keys(2)[1]


def new_peak():
    """A function that nothing has been compiled for. Its integral over the cube is (π/a)^1.5."""
    return lambda x, a: jnp.exp(-a * ((x - 0.5) ** 2).sum())


def compilations(call):
    with Compilations() as compiled:
        str(call())
    return compiled.count


@pytest.mark.short("iid")
@pytest.mark.parametrize("sampler", [jaxmc.IID(), jaxmc.Sobol()], ids=["iid", "sobol"])
def test_integrate_compiles_one_program_for_all_values(sampler):
    f = new_peak()

    def run(key=KEY, n=2**18, upper=1, a=9.0, rate=1, **options):
        cube = jaxmc.Box(0, upper, dim=3)
        q = jaxmc.TruncatedExponential(rate, cube)
        result = jaxmc.integrate(
            f, cube, key=key, n=n, args=(a,), proposal=q, sampler=sampler, **options
        )
        return result, result.interval(), result.rel_error, result.ok, jaxmc.merge(result)

    assert compilations(run) == 1
    for change in (dict(n=10**6), dict(key=OTHER_KEY), dict(upper=2), dict(a=3.0), dict(rate=-1)):
        assert compilations(lambda change=change: run(**change)) == 0, change
    run(rtol=0.01)
    assert compilations(lambda: run(rtol=0.003, n=10**7)) == 0


def test_auto_integrate_compiles_the_integrand_its_gradient_and_the_winner():
    f, cube = new_peak(), jaxmc.Box(0, 1, dim=3)
    run = lambda key, n: jaxmc.auto_integrate(f, cube, key=key, n=n, args=(100.0,))
    assert compilations(lambda: run(KEY, 2**20)) == 3
    # Another method may win, but there are only so many.
    sizes = (2**20, 10**6, 1_500_000, 2_000_000, 2**21)
    assert sum(compilations(lambda n=n: run(OTHER_KEY, n)) for n in sizes) <= 2


def test_under_grad_alone_the_search_is_not_compiled(monkeypatch):
    f, cube, a = new_peak(), jaxmc.Box(0, 1, dim=3), 200.0
    search, on_host = preparation.search, []
    monkeypatch.setattr(preparation, "search", lambda *x: on_host.append(eager()) or search(*x))
    value = lambda a: jaxmc.auto_integrate(f, cube, key=KEY, n=2**14, args=(a,)).value
    integral, slope = jax.value_and_grad(value)(a)
    assert on_host == [True]
    assert integral == approx(value(a), rel=2e-6)
    assert slope == approx(-1.5 / a * (np.pi / a) ** 1.5, rel=0.01)


@pytest.mark.short("tolerance")
@pytest.mark.parametrize(
    "options",
    [
        dict(rtol=0.02),
        dict(sampler=jaxmc.Sobol(), proposal=jaxmc.Normal([0.5] * 3, 0.3)),
        dict(sampler=jaxmc.Stratified(2, "optimal"), controls=[jaxmc.Control(lambda x, a: x, 0.5)]),
    ],
    ids=["tolerance", "proposal", "strata"],
)
def test_integrate_is_the_same_inside_jit(options):
    f, cube = new_peak(), jaxmc.Box(0, 1, dim=3)
    run = lambda key: jaxmc.integrate(f, cube, key=key, n=50_003, args=(20.0,), **options)
    outside, inside = run(KEY), jax.jit(run)(KEY)
    assert jax.tree.structure(outside) == jax.tree.structure(inside)
    assert outside.n == inside.n and outside.ok and inside.ok
    assert inside.value == approx(outside.value, rel=2e-6)
    assert inside.stderr == approx(outside.stderr, rel=5e-3)


@pytest.mark.short("three")
@pytest.mark.parametrize("methods", [["Plain", "Separable", "Widened"], None], ids=["three", "all"])
def test_auto_integrate_is_as_good_inside_jit(methods):
    f, cube = new_peak(), jaxmc.Box(0, 1, dim=3)
    run = lambda key: jaxmc.auto_integrate(
        f, cube, key=key, n=2**16, args=(200.0,), methods=methods
    )
    errors = []
    for version in (run, jax.jit(run)):
        estimates = [version(key) for key in keys(8)]
        for estimate in estimates:
            assert_sound(estimate, (np.pi / 200) ** 1.5, within=1e-3)
        errors.append(np.mean([np.log(estimate.stderr) for estimate in estimates]))
    # The logarithm of an error with 5 degrees of freedom has a spread of 0.35.
    assert abs(errors[0] - errors[1]) < 5 * 0.35 * np.sqrt(2 / 8)
