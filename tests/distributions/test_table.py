"""One table of distributions, through the same checks."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from jaxmc.distributions.trainable import split
from tests.helpers import KEY, approx

INF = math.inf


def nudged(q, by=0.3):
    """The distribution after an arbitrary gradient step."""
    params, rest = split(q)
    rng = np.random.default_rng(0)
    step = lambda p: p + (by * rng.standard_normal(p.shape)).astype(p.dtype)
    return eqx.combine(jax.tree.map(step, params), rest)


def mixture(*parts):
    return stats.Mixture([stats.Normal(mu=m, sigma=s) for m, s in parts], weights=[0.25, 0.75])


# On a line: a constructor, the support, and SciPy's version if it has one.
LINE = {
    "uniform": (lambda: mc.Uniform(mc.Box(1, 3)), (1, 3), stats.uniform(1, 2)),
    "truncated exponential": (
        lambda: mc.TruncatedExponential(3, mc.Box(1, 3)),
        (1, 3),
        stats.truncexpon(6, 1, 1 / 3),
    ),
    "rising exponential": (lambda: mc.TruncatedExponential(-4, mc.Box(0, 2)), (0, 2), None),
    "flat exponential": (
        lambda: mc.TruncatedExponential(0, mc.Box(0, 2)),
        (0, 2),
        stats.uniform(0, 2),
    ),
    "truncated normal": (
        lambda: mc.TruncatedNormal(1, 2, mc.Box(0, 4)),
        (0, 4),
        stats.truncnorm(-0.5, 1.5, 1, 2),
    ),
    "half normal": (
        lambda: mc.TruncatedNormal(0, 2, mc.Box(0, INF)),
        (0, INF),
        stats.halfnorm(0, 2),
    ),
    "far normal tail": (
        lambda: mc.TruncatedNormal(-15, 1, mc.Box(0, 1)),
        (0, 1),
        stats.truncnorm(15, 16, -15),
    ),
    "flat normal": (lambda: mc.TruncatedNormal(0, 1e6, mc.Box(0, 1)), (0, 1), stats.uniform()),
    "power law": (lambda: mc.PowerLaw(-0.5, mc.Box(0, 2)), (0, 2), stats.powerlaw(0.5, 0, 2)),
    "pareto": (lambda: mc.PowerLaw(-3, mc.Box(1, INF)), (1, INF), stats.pareto(2)),
    "log uniform": (lambda: mc.PowerLaw(-1, mc.Box(1, 9)), (1, 9), stats.loguniform(1, 9)),
    "normal": (lambda: mc.Normal(1, 2), (-INF, INF), stats.norm(1, 2)),
    "exponential": (lambda: mc.Exponential(2), (0, INF), stats.expon(0, 0.5)),
    "gamma": (lambda: mc.Gamma(0.5, 2), (0, INF), stats.gamma(0.5, 0, 0.5)),
    "cauchy": (lambda: mc.Cauchy(1, 2), (-INF, INF), stats.cauchy(1, 2)),
    "rayleigh": (lambda: mc.Rayleigh(2), (0, INF), stats.rayleigh(0, 2)),
    "from cdf": (
        lambda: mc.FromCDF(jax.nn.sigmoid, mc.Box(-INF, INF)),
        (-INF, INF),
        stats.logistic(),
    ),
    "mixture": (
        lambda: mc.Mixture([mc.Normal(0, 1), mc.Normal(3, 2)], [1, 3]),
        (-INF, INF),
        mixture((0, 1), (3, 2)),
    ),
    "vegas": (lambda: nudged(mc.Vegas(mc.Box(0, 2), 8)), (0, 2), None),
    "vegas over a normal": (lambda: nudged(mc.Vegas(mc.Normal(0, 1), 8)), (-INF, INF), None),
}
N = 20_000


@eqx.filter_jit
def examine(q, u, off):
    """Points, and the log densities of those and of the two in `off`."""
    x = q.from_uniform(u)
    return x, *jnp.split(q.log_prob(jnp.concatenate([x, off])), [len(x)])


def midpoints(precision):
    u = ((np.arange(N) + 0.5) / N).astype(precision)
    u[0], u[-1] = 2.0**-24, 1 - 2.0**-24
    return u


@eqx.filter_jit
@eqx.filter_grad
def gradients(inputs, edges):
    """In the parameters at the very edges, and in `u` of the map."""
    q, u = inputs
    arrays, rest = eqx.partition(q, eqx.is_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    x = (fixed if isinstance(q, mc.Mixture) else q).from_uniform(edges)  # its points jump
    return x.sum() + q.log_prob(x).sum() + fixed.map_chunk(u[None]).sum()


@pytest.mark.short(
    "float32-uniform",
    "float32-truncated exponential",
    "float32-rising exponential",
    "float32-flat exponential",
    "float32-flat normal",
    "float32-log uniform",
    "float32-normal",
    "float32-exponential",
    "float32-cauchy",
    "float32-rayleigh",
)
@pytest.mark.parametrize("name", LINE)
def test_gradients_are_finite_at_the_edges_and_the_map_has_its_derivative(name, precision):
    """The edge of a cut needs that derivative."""
    q, u = LINE[name][0](), midpoints(precision)
    inner = np.array([1, 20, 60, 99]) * N // 100
    by_parameter, slopes = gradients((q, u[inner]), u[[0, -1]])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_parameter))
    slopes, log_q = np.asarray(slopes), np.asarray(examine(q, u, u[:2])[1])
    if name != "mixture":  # whose map is many to one
        assert slopes * np.exp(log_q[inner]) == approx(np.ones(4), rel=2e-3)
    assert (slopes > 0).all()


SLOW_TO_COMPILE = {"half normal", "pareto", "gamma", "from cdf", "vegas", "vegas over a normal"}


@pytest.mark.short(
    *(f"float32-{name}" for name in LINE),
    *(f"float64-{name}" for name in LINE.keys() - SLOW_TO_COMPILE),
)
@pytest.mark.parametrize("name", LINE)
def test_on_a_line(name, precision):
    make, (low, high), reference = LINE[name]
    off = np.array([low - 0.5, high + 0.5], precision)
    x, log_q, log_off = map(np.asarray, examine(make(), midpoints(precision), off))
    assert x.dtype == precision and np.all((low < x) & (x < high))
    assert np.all(log_off[np.isfinite(off)] == -INF)

    # The density integrates to one, and its integral matches the points' ranks: a Kolmogorov-
    # Smirnov distance with no sampling noise, so that the bound is the trapezoid rule's.
    order = np.argsort(x[1:-1]) + 1
    x, log_q = x[order].astype(float), log_q[order].astype(float)
    cdf = integrate.cumulative_trapezoid(np.exp(log_q), x, initial=0)
    assert np.abs(cdf - np.arange(N - 2) / N).max() < 10 / N
    if reference is not None:
        tolerance = 1e-4 if precision == "float32" else 1e-9
        np.testing.assert_allclose(
            log_q[20:-20], reference.logpdf(x[20:-20]), atol=tolerance, rtol=tolerance
        )


COV = np.array([[2, 0.6], [0.6, 1.0]])
SQUARE = lambda: mc.Box([0, 1], [1, 3])
# With vector points: a constructor, a finite region that holds the mass, and SciPy's log density.
SPACE = {
    "multivariate normal": (
        lambda: mc.MultivariateNormal([1, 0], COV),
        lambda: mc.Box(-8, 9, dim=2),
        stats.multivariate_normal([1, 0], COV).logpdf,
    ),
    "a rate for each axis": (lambda: mc.TruncatedExponential([2, -1], SQUARE()), SQUARE, None),
    "a scale for each axis": (lambda: mc.TruncatedNormal(1, [1, 2], SQUARE()), SQUARE, None),
    "cosine power": (
        lambda: mc.CosinePower(3),
        mc.Hemisphere,
        lambda x: np.log(4 * x[:, 2] ** 3 / (2 * math.pi)),
    ),
    "product": (
        lambda: mc.Product(mc.Exponential(2), mc.Gamma(3, 2)),
        lambda: mc.Box(0, 12, dim=2),
        lambda x: stats.expon.logpdf(x[:, 0], 0, 0.5) + stats.gamma.logpdf(x[:, 1], 3, 0, 0.5),
    ),
    "vegas over a disc": (lambda: nudged(mc.Vegas(mc.Ball(2), 4)), lambda: mc.Ball(2), None),
}


@pytest.mark.short(
    "float32-a rate for each axis",
    "float32-cosine power",
    "float32-vegas over a disc",
    "float64-multivariate normal",
    "float64-product",
)
@pytest.mark.parametrize("name", SPACE)
def test_in_space(name, precision):
    make, region, reference = SPACE[name]
    q, region = make(), mc.Uniform(region())
    grid = (np.stack(np.mgrid[:512, :512], -1) + 0.5).astype(precision) / 512

    @eqx.filter_jit
    def look(q, region):
        x = q.sample(KEY, (N,))
        density = jnp.exp(q.log_prob(region.from_uniform(grid))) * region.domain.volume
        return x, q.log_prob(x), jax.vmap(region.domain.unmap)(x), density

    x, log_q, u, density = map(np.asarray, look(q, region))
    assert density.mean() == approx(1, abs=1e-3)
    expected = density.reshape(16, 32, 16, 32).mean((1, 3)).ravel() * N / 256
    observed = np.histogram2d(*u.T, 16, [[0, 1]] * 2)[0].ravel()
    busy = expected > 10
    assert (
        stats.chi2.sf(((observed - expected)[busy] ** 2 / expected[busy]).sum(), busy.sum()) > 1e-5
    )
    if reference is not None:
        np.testing.assert_allclose(log_q, reference(x.astype(float)), atol=1e-4)


def test_no_step_makes_a_parameter_invalid():
    for name in ("power law", "pareto", "gamma", "mixture", "rayleigh"):
        x, log_q, *_ = examine(
            nudged(LINE[name][0](), by=3), np.full(N, 0.5, "float32"), np.zeros(2, "float32")
        )
        assert np.isfinite(x).all() and np.isfinite(log_q).all()


def test_parameters_keep_their_names_and_values():
    assert mc.TruncatedExponential([1, -30.5], SQUARE()).rate.tolist() == [1, -30.5]
    assert (mc.Normal(3, 0.25).loc, mc.Normal(3, 0.25).scale) == (3, 0.25)
    assert mc.Mixture([mc.Normal(0, 1)] * 2, [1, 3]).weights.tolist() == [0.25, 0.75]
    np.testing.assert_allclose(mc.MultivariateNormal([1, 0], COV).cov, COV, rtol=1e-6)


def test_discrete():
    die = mc.Discrete([1, 2, 5, 9], [0.5, 0.2, 0.3, 0])
    values, counts = np.unique(die.sample(KEY, N), return_counts=True)
    assert values.tolist() == [1, 2, 5]
    assert stats.chisquare(counts, N * np.array([0.5, 0.2, 0.3])).pvalue > 1e-5
    np.testing.assert_allclose(np.exp(die.log_prob(np.array([2, 3, 9]))), [0.2, 0, 0], rtol=1e-6)


def test_from_cdf_takes_the_generalised_inverse():
    # Uniform on [0, 1] with mass 1/2, then flat, then a jump of 1/2 at 2.
    q = mc.FromCDF(lambda x: jnp.clip(x, 0, 1) / 2 + jnp.where(x >= 2, 0.5, 0), mc.Box(0, 3))
    assert q.from_uniform(np.array([0.25, 0.5, 0.51, 0.99])).tolist() == [0.5, 1, 2, 2]
    assert q.log_prob(np.array([1.5, 2])).tolist() == [-INF, INF]


def test_box_muller():
    z = np.asarray(mc.box_muller(np.random.default_rng(0).random((N, 2))))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-5
    assert abs(np.corrcoef(z.T**2)[0, 1]) < 5 / math.sqrt(N)
