"""A function computes the same numbers inside jaxmc as under plain `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxmc
from jaxmc import Box
from tests.helpers import KEY, UNIT, approx, assert_sound

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("lenient")]


def named(module, names):
    return [getattr(module, name) for name in names.split()]


ELEMENTWISE = [
    *named(jnp, "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh sinc i0"),
    *named(jnp, "exp exp2 expm1 log log2 log10 log1p sqrt cbrt square reciprocal abs ceil sign"),
    *named(special, "erf erfc erfinv gamma gammaln digamma expit logit ndtr log_ndtr ndtri"),
    *named(special, "i0e i1e i1 entr spence"),
    *named(jax.nn, "softplus gelu elu"),
    lax.rsqrt,
    lambda t: jnp.arccosh(1 + t),
]
BINARY = [
    *named(jnp, "arctan2 hypot power logaddexp divide maximum remainder"),
    *named(special, "xlogy betaln gammainc"),
]
REDUCTIONS = [
    *named(jnp, "sum prod mean max min var"),
    jnp.linalg.norm,
    special.logsumexp,
    lambda x: x @ x,
    lambda x: jnp.cumsum(x)[-2],
    lambda x: jnp.sort(x)[1],
]


def cube():
    return Box(0.1, 0.9, dim=5)


def everything(x):
    values = [f(x[0]) for f in ELEMENTWISE] + [f(x[0], 1 + x[1]) for f in BINARY]
    return jnp.stack(values + [f(x) for f in REDUCTIONS])


class Mutable:
    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        return self.function(x)


def with_integers(x, k):
    return everything(x) * (k * k)


def the_points(n):
    """Those of `integrate` with this key."""
    return jaxmc.weighted_sample(
        jnp.sum, cube(), key=KEY, n=n, proposal=jaxmc.Uniform(cube())
    ).points


def mean(f, n=4096, **options):
    return jaxmc.integrate(f, cube(), key=KEY, n=n, **options).value / cube().volume


ROUTES = {
    "eager": lambda: mean(everything),
    "snapshot": lambda: mean(Mutable(everything)),
    "integers": lambda: mean(with_integers, args=(1,)),
    "jit": lambda: jax.jit(lambda: mean(everything))(),
    "gradient": lambda: jax.jvp(
        lambda a: mean(lambda x: a * everything(lax.stop_gradient(x))), (1.0,), (1.0,)
    )[1],
}


@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_every_function_by_every_route(route, precision):
    values = np.asarray(jax.jit(jax.vmap(everything))(the_points(4096)), float)
    tolerance = 200 * np.finfo(precision).eps * np.abs(values).mean(axis=0)
    assert (np.abs(ROUTES[route]() - values.mean(axis=0)) <= tolerance).all()


def test_cheap_functions_whose_sums_are_rewritten_and_shared_among_threads(precision):
    points = the_points(2**18)
    for first in range(0, len(REDUCTIONS), 4):
        few = REDUCTIONS[first : first + 4]
        f = lambda x, few=few: jnp.stack([g(jnp.arctan(x)) for g in few])
        values = np.asarray(jax.jit(jax.vmap(f))(points), float)
        assert mean(f, 2**18) == approx(
            values.mean(axis=0), rel=200 * float(np.finfo(precision).eps)
        )


def test_the_kernels_that_adapt_and_tune():
    exact = np.pi / 4 - np.log(2) / 2
    assert_sound(jaxmc.integrate(jnp.arctan, UNIT, key=KEY, n=2**14), exact, within=0.01)
    assert_sound(jaxmc.auto_integrate(jnp.arctan, UNIT, key=KEY, n=2**14), exact, within=1e-4)
    start = jaxmc.TruncatedExponential(0, UNIT)
    first = jaxmc.tune(jnp.arctan, UNIT, start, key=KEY, steps=2).history[0]
    x = (np.arange(10**5) + 0.5) / 10**5
    assert first == approx(np.arctan(x).var() / exact**2, rel=0.05)


def test_no_option_changes_the_generated_code(monkeypatch):
    passed, jit = {}, jax.jit

    def recording(*args, compiler_options=None, **options):
        passed.update(compiler_options or {})
        return jit(*args, compiler_options=compiler_options, **options)

    monkeypatch.setattr("jax.jit", recording)
    monkeypatch.setattr("jaxmc._core.compile._wrappers", {})
    f = lambda x: jnp.exp(-1e4 * x)
    jaxmc.auto_integrate(f, UNIT, key=KEY, n=2**14)
    jaxmc.tune(f, UNIT, jaxmc.TruncatedExponential(-50, UNIT), key=KEY, steps=8, n=512)
    assert passed == {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


LATE, EARLY = 1_700_000_100, 1_700_000_000
fourth_power = jax.custom_jvp(lambda t: t**4)
fourth_power.defjvps(None)
INTEGERS = {
    "difference": (lambda a, b, k: (a - b) * (k * k), (LATE, EARLY, 2), 400),
    "cancelling products": (lambda a, b, k: a * k - b * k, (LATE, EARLY, 7), 700),
    "cancelling cubes": (lambda a, b: a**3 - b**3 + a - EARLY, (LATE, LATE), 100),
    "arrays": (lambda t, k: jnp.diff(t)[0] * k**2, (np.array([EARLY, LATE]), 3), 900),
    "power": (lambda t: t**4, (300,), 300**4),
    "negative": (lambda t: -(t**4) + abs(-(t**4)) * 2, (300,), 300**4),
    "index too": (lambda t: t**4 * jnp.arange(400.0)[t], (300,), 300**5),
    "product": (lambda t: t.prod() + t @ t, (np.int32([10**5] * 2),), 3e10),
    "compared": (lambda t: jnp.where(t**4 > 0, jnp.maximum(t**4, 5), 0), (300,), 300**4),
    "loop": (lambda t: lax.fori_loop(0, 2, lambda _, s, p=t**4: s + p, 0.0), (300,), 2 * 300**4),
    "while": (lambda t: lax.fori_loop(0, t, lambda _, s: s + t**4, 0.0), (300,), 300**5),
    "branch": (lambda t: lax.cond(t > 0, lambda: 1.0 * t**4, lambda: 0.0), (300,), 300**4),
    "out of a branch": (lambda t: lax.cond(t > 0, lambda: t**4, lambda: 1), (300,), 300**4),
    "carried": (lambda t: lax.fori_loop(0, 4, lambda _, p: p * t, 1), (300,), 300**4),
    "carried on": (
        lambda t: lax.while_loop(lambda c: c[0] < 10**9, lambda c: (c[1], c[1] * t), (0, 1))[0],
        (300,),
        300**4,
    ),
    "stacked": (lambda t: lax.map(lambda k: (k * t) ** 4, jnp.arange(2)).sum(), (300,), 300**4),
    "out of a rule": (fourth_power, (300,), 300**4),
    "checkpoint": (jax.checkpoint(lambda t: 1.0 * t**4), (300,), 300**4),
    "hash": (
        lambda s: s * 1103515245 % 1000,
        (12345,),
        (12345 * 1103515245 + 2**31) % 2**32 - 2**31,
    ),
    "bits": (lambda s: (s * 1103515245) & 255, (12345,), 12345 * 1103515245 & 255),
    "long": (lambda a, b, k: (a - b) * k * k, (10**12 + 5, 10**12, 2), 20),
    "NumPy's long": (
        lambda a, b: (a - b) * 1e11 + a,
        (np.int64(10**12 + 5), np.int64(10**12)),
        1.5e12,
    ),
}


@pytest.mark.parametrize("name", INTEGERS)
def test_integers_in_args(name):
    constant, args, exact = INTEGERS[name]
    f = lambda x, *args: constant(*args) + 0 * x
    run = lambda: jaxmc.integrate(f, UNIT, key=KEY, n=64, args=args).value
    assert run() == approx(exact % 1000 if name == "hash" else exact, rel=2e-6)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_integers_in_a_custom_derivative(kind):
    # The rule is twice the true derivative, to show that it is the one used.
    if kind == "jvp":
        g = jax.custom_jvp(lambda a, t: a * t**4)
        g.defjvps(lambda dot, _, a, t: 2 * dot * t**4, None)
    else:
        g = jax.custom_vjp(lambda a, t: a * t**4)
        g.defvjp(lambda a, t: (g(a, t), t), lambda t, bar: (2 * bar * t**4, None))
    f = lambda x, a, t: g(a + 0 * x, t)
    run = lambda a: jaxmc.integrate(f, UNIT, key=KEY, n=64, args=(a, 300)).value
    assert run(1.0) == approx(300**4, rel=2e-6)
    assert jax.value_and_grad(run)(1.0) == approx((300**4, 2 * 300**4), rel=2e-6)


def test_integers_that_are_traced_and_batched():
    f = lambda x, a, b, k: x * (a - b) * k**4
    run = lambda k: jaxmc.integrate(f, UNIT, key=KEY, n=4096, args=(LATE, EARLY, k))
    value = jax.jit(jax.vmap(run))(jnp.array([1, 300])).value
    assert value[0] == approx(50, rel=0.05) and value[1] == approx(value[0] * 300.0**4, rel=1e-5)
