"""A jump keeps its error floor, and a continuous function has none, however they are written."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy import integrate
from scipy.special import ndtr

import jaxmc
from jaxmc import Box, Lattice
from jaxmc._core.threefry import seed
from jaxmc.engine.integral import Integral
from jaxmc.engine.jumps import can_measure, measured_jumps
from tests.helpers import KEY, UNIT, assert_sound, for_each_key

pytestmark = pytest.mark.usefixtures("lenient")
EDGE = 0.7661153


def matrix(x):
    return jnp.outer(x, x) + jnp.eye(4)


@jax.jit
def gamma(x):
    return jnp.where(x < EDGE, 1.0, 2.0)


@jax.custom_jvp
def logaddexp(x, y):
    return jnp.where(x < y, 1.0, 2.0)


logaddexp.defjvps(None, None)

CONTINUOUS = [
    lambda x: jnp.sinc(x),
    lambda x: jnp.logaddexp(x[0], x[1]),
    lambda x: jnp.logaddexp(x, x),
    lambda x: jnp.logaddexp2(x, 2 * x),
    lambda x: jnp.i0(x),
    lambda x: jnp.linalg.det(matrix(x)),
    lambda x: jnp.linalg.cholesky(matrix(x)),
    lambda x: jnp.linalg.eigvalsh(matrix(x)),
    lambda x: jax.scipy.linalg.expm(matrix(x)),
    lambda x: jax.nn.softmax(x),
    lambda x: jax.nn.log_softmax(x),
    lambda x: special.xlogy(x, 2 * x),
    lambda x: special.xlogy(x, x),
    lambda x: special.xlogy(2.0, x),
    lambda x: special.xlog1py(x, 2 * x),
    lambda x: special.log_ndtr(x),
    lambda x: special.logit(x),
    lambda x: special.i1(x),
    lambda x: special.expi(x + 2),
    lambda x: special.exp1(x + 3),
    lambda x: special.expn(2, x + 3),
    lambda x: special.sici(x + 2),
    lambda x: special.logsumexp(x),
    lambda x: special.logsumexp(matrix(x), axis=1),
    lambda x: special.logsumexp(matrix(x), axis=-1, keepdims=True),
    lambda x: special.hyp1f1(1.0, 2.0, x),
    lambda x: jax.nn.softplus(x),
    lambda x: jnp.hypot(x[0], x[1]),
    lambda x: special.gamma(x + 2),
    lambda x: special.poch(x, 2.0),
    lambda x: special.zeta(x, 2.0),
    lambda x: jnp.linalg.inv(matrix(x)),
    lambda x: jnp.linalg.solve(matrix(x), x),
    lambda x: jnp.linalg.slogdet(matrix(x))[1],
    lambda x: jnp.linalg.norm(x),
    lambda x: jax.nn.relu(x),
    lambda x: jax.nn.gelu(x),
    lambda x: jax.nn.silu(x),
    lambda x: jax.nn.log_sigmoid(x),
    lambda x: stats.norm.logpdf(x[0], x[1], jnp.exp(x[2])),
    lambda x: stats.norm.pdf(1.0, x[1], x[2]),
    lambda x: stats.multivariate_normal.logpdf(x, np.zeros(4), np.eye(4)),
    lambda x: stats.t.logpdf(x, 3.0),
    lambda x: jnp.exp(-1 / x),
    lambda x: jnp.exp(-x @ x),
    lambda x: jnp.cos(x) / jnp.sqrt(1 - x * x),
    lambda x: jnp.log(x) / jnp.sqrt(x),
    lambda x: jnp.abs(x - 0.3) ** -0.5,
    lambda x: jnp.exp(-jnp.linalg.norm(x)) / jnp.linalg.norm(x),
    lambda x: jnp.sort(x),
    lambda x: jnp.prod(1 / (1 + x * x)),
    lambda x: jnp.exp(1j * x),
    lambda x: jnp.arctan2(x, 2.0),
    lambda x: jnp.clip(x, 0, 1),
    lambda x: jax.lax.fori_loop(0, 4, lambda i, s: s + x[i], 0.0),
    lambda x: x.at[1].set(0.0).sum(),
    lambda x: jnp.polyval(x, x[0]),
    lambda x: jnp.cumsum(x),
    lambda x: x.std(),
    lambda x: jnp.stack(list(x)),
    lambda x: special.gammaln(x),
    lambda x: special.erfinv(x),
    lambda x: jnp.log2(x),
    lambda x: 2**x,
    lambda x: x**x,
    lambda x: x**3 / jnp.expm1(x),
    lambda x: jnp.sin(x) / x,
    lambda x: jnp.where(jnp.arange(4) < 2, x, 0),
    lambda x: jnp.cross(x[:3], x[1:]),
    lambda x: jnp.convolve(x, x),
    lambda x: jax.grad(lambda x: jnp.tanh(x).sum())(x),
    lambda x: jnp.abs(jnp.exp(1j * x) + 1) ** 2,
    lambda x: jax.scipy.linalg.cho_solve((matrix(x), True), x),
    lambda x: special.gammainc(2.0, x),
    lambda x: jnp.prod((jnp.abs(4 * x - 2) + 1) / 2),
    lambda x: jnp.prod(jnp.abs(x) / (1 + x * x)),
    lambda x: stats.norm.cdf(0.1 * x.sum()),
    lambda x: stats.beta.pdf((x + 1) / 2, 2, 3),
    lambda x: jnp.interp(x[0], jnp.linspace(-1, 1, 9), jnp.arange(9.0) ** 2),
    lambda x: jax.nn.elu(x),
    lambda x: jax.nn.leaky_relu(matrix(x) - 0.3).sum(),
    lambda x: jnp.where(x @ x < 1, jnp.sqrt(1 - x @ x), 0),
]
JUMPING = [
    gamma,
    lambda x: logaddexp(x, 0.5),
    lambda x: x / jnp.abs(x),
    lambda x: jnp.abs(x) / x,
    lambda x: x / jnp.sqrt(x * x),
    lambda x: x * (x**2) ** -0.5,
    lambda x: jnp.arctan(1 / x),
    lambda x: jnp.arctan(x[0] / x[1]),
    lambda x: jnp.tanh(1 / (x - 0.3)),
    lambda x: 1 / (1 + jnp.exp(1 / x)),
    lambda x: jnp.exp(-jnp.exp(1 / x)),
    lambda x: jnp.arctan(jnp.tan(2 * x)),
    lambda x: jnp.arctan2(x, -1.0),
    lambda x: jnp.angle(jnp.exp(4j * x)),
    lambda x: jnp.log(jnp.exp(4j * x)).imag,
    lambda x: jnp.sqrt(1j * x - 1),
    lambda x: (1j * x - 1) ** 0.3,
    lambda x: jnp.searchsorted(jnp.zeros(1), x),
    lambda x: jnp.copysign(1, x),
    lambda x: jnp.heaviside(x, 0),
    lambda x: jnp.nan_to_num(jnp.sqrt(x) + 1),
    lambda x: x.astype(jnp.float16).astype(float),
    lambda x: x % 1,
    lambda x: jnp.frexp(x)[0],
    lambda x: special.gammasgn(x),
    lambda x: jnp.linalg.slogdet(jnp.diag(x))[0],
    lambda x: jnp.linalg.eigh(matrix(x))[1],
    lambda x: jnp.linalg.qr(matrix(x))[0],
    lambda x: jax.grad(lambda x: jnp.abs(x).sum())(x),
    lambda x: jnp.maximum(x, 0) / x,
    lambda x: x / jnp.hypot(x, 0.0),
    lambda x: jax.nn.soft_sign(1 / x),
    lambda x: jnp.clip(1 / x, -1, 1),
    lambda x: jax.lax.while_loop(lambda s: s < 3, lambda s: s + x[0], 0.0),
    lambda x: 0.0 ** jnp.maximum(x, 0),
    lambda x: jnp.where(x > 0.3, x, 0),
    lambda x: jnp.where(x > 0, x[::-1], 0),
    lambda x: jnp.where(x[0] > x[1], x[0], x[2]),
    lambda x: (x > 0) * (x * (1 / x)),
    lambda x: jax.lax.scan(lambda last, x: (x, jnp.where(last > 0, x, 0)), x[0], x)[1],
    lambda x: x[0] + 1e3 * (x[1] < 1e-6 - 1),
    lambda x: x[0] + (x.sum() > 3.9),
    lambda x: x[0] + ((x > 0.2) & (x < 0.3)).all(),
    lambda x: x[0] + (((x - 0.3) ** 2).sum() < 1e-4),
    lambda x: jax.nn.leaky_relu(matrix(x) - 0.3).sum() + (x[0] > 0.9),
]


def jumps(f):
    integral = Integral.of(f, Box(-1, 1, dim=4))
    return (
        measured_jumps(integral, seed(KEY), 2**14) if can_measure(integral) else integral.may_jump()
    )


@pytest.mark.long
def test_what_jumps():
    assert [f.__code__.co_firstlineno for f in CONTINUOUS if jumps(f)] == []
    assert [f.__code__.co_firstlineno for f in JUMPING if not jumps(f)] == []


def test_every_jump_has_an_edge():
    has_edge = lambda f: Integral.of(f, Box(-1, 1, dim=4)).may_jump()
    assert [f.__code__.co_firstlineno for f in JUMPING if not has_edge(f)] == []


def test_a_where_that_is_continuous_has_the_error_bar_of_a_maximum():
    how = dict(key=KEY, n=2**14, sampler=Lattice())
    payoff = lambda x, rebate: jnp.where(x > EDGE, x - EDGE, rebate)
    by_maximum = jaxmc.integrate(lambda x: jnp.maximum(x - EDGE, 0), UNIT, **how)
    continuous, stepped = (jaxmc.integrate(payoff, UNIT, args=(r,), **how) for r in (0.0, 0.1))
    assert continuous.stderr == by_maximum.stderr < 0.1 / 2**14 <= stepped.stderr


@pytest.mark.long
def test_a_normal_distribution_function_is_smooth_however_it_is_spelt(float64):
    f = lambda x: stats.norm.cdf(2 * x.sum() - 1)
    exact = integrate.quad(lambda s: min(s, 2 - s) * ndtr(2 * s - 1), 0, 2, points=[1])[0]
    assert_sound(jaxmc.auto_integrate(f, Box(0, 1, dim=2), key=KEY, n=2**16), exact, within=1e-11)


def assert_all_sound(run, exact, count=16):
    """Each interval misses once in 10^5 runs."""
    estimates = for_each_key(run, count)
    low, high = estimates.interval(1 - 1e-5)
    assert estimates.ok.all() and ((low <= exact) & (exact <= high)).all()


@pytest.mark.short("search")
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.array([1.0, 2.0])[jnp.searchsorted(jnp.array([EDGE]), x)],
        gamma,
        lambda x: 1.5 + (x - EDGE) / (2 * jnp.abs(x - EDGE)),
    ],
    ids=["search", "name", "ratio"],
)
def test_a_step_on_a_lattice(f):
    run = lambda key: jaxmc.integrate(f, UNIT, key=key, n=4096, sampler=Lattice())
    assert_all_sound(run, 2 - EDGE, count=64)


@pytest.mark.long
def test_a_step_in_the_distribution():
    for q in (
        jaxmc.Discrete([1, 2], [EDGE, 1 - EDGE]),
        jaxmc.FromCDF(lambda x: EDGE * (x >= 1) + (1 - EDGE) * (x >= 2), Box(0, 3)),
    ):
        run = lambda key, q=q: jaxmc.expectation(jnp.square, q, key=key, n=4096, sampler=Lattice())
        assert_all_sound(run, 4 - 3 * EDGE, count=64)


@pytest.mark.long
def test_a_branch_cut(precision):
    f = lambda t: jnp.arctan2(t, -1.0)
    primitive = lambda t: t * math.atan(t) - math.log1p(t * t) / 2
    run = lambda key: jaxmc.auto_integrate(f, Box(-0.3, 1), key=key, n=2**14)
    assert_all_sound(run, 0.7 * math.pi - primitive(1) + primitive(-0.3))


@pytest.mark.long
@pytest.mark.optimised
def test_a_cut_that_no_point_reaches(float64):
    f = lambda x: jnp.where(x @ x > 25, -jnp.inf, -x @ x / 2)
    run = lambda key: jaxmc.auto_integrate(f, Box(-160, 160, dim=2), key=key, n=2**18, log=True)
    assert_all_sound(run, -2 * math.pi * math.expm1(-12.5), count=8)


@pytest.mark.long
def test_a_special_function_that_compares_has_no_floor(float64):
    f = lambda x: special.logsumexp(jnp.stack([x, 0 * x])) - jnp.logaddexp(-x, 0.0)
    assert_sound(jaxmc.auto_integrate(f, UNIT, key=KEY, n=2**14), 0.5, within=1e-9)
