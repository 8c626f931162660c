import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform
from scipy import integrate, special, stats

import jaxmc

KEY = jax.random.key(0)
COUNTS, Y = np.array([9, 4, 1, 6]), np.array([0.3, 1.4, -0.2, 0.9, 1.1])


pytestmark = pytest.mark.usefixtures("lenient")


def evidence(model, *args, n=2**15, **kwargs):
    log_f, over = jaxmc.from_numpyro(model, *args, **kwargs)
    return jaxmc.auto_integrate(log_f, over, key=KEY, n=n, log=True)


def assert_near(estimate, log_z):
    assert estimate.ok and estimate.rel_error < 0.01
    assert abs(estimate.log_value - log_z) < 6 * estimate.rel_error + 1e-5 * (1 + abs(log_z))


def groups(y, *, noise):
    """A plate, a prior far from the origin, a masked datum and a factor."""
    mean = numpyro.sample("mean", dist.Normal(1000.0, 2.0))
    with numpyro.plate("groups", len(y)):
        level = numpyro.sample("level", dist.Normal(mean, 1.0))
        numpyro.sample("y", dist.Normal(level, noise).mask(~np.isnan(y)), obs=y)
    numpyro.deterministic("excess", level - mean)
    numpyro.factor("bonus", 1.5)


def shares(counts):
    """A simplex, and a positive site with no inverse distribution function."""
    p = numpyro.sample("p", dist.Dirichlet(jnp.full(4, 2.0)))
    rate = numpyro.sample("rate", dist.Gamma(3.0, 0.2))
    numpyro.sample("counts", dist.Poisson(rate * p).to_event(1), obs=counts)


def nested(most=3.0):
    """A latent site's support depends on another, and so does a datum's."""
    top = numpyro.sample("top", dist.Uniform(0.0, most))
    cut = numpyro.sample("cut", dist.Uniform(0.0, top))
    numpyro.sample("y", dist.Uniform(0.0, cut), obs=1.0)


@pytest.mark.long
def test_plates_masks_and_factors(precision):
    y = np.append(1000 + Y, np.nan)
    covariance = 4 + 1.25 * np.eye(5)
    exact = stats.multivariate_normal(np.zeros(5), covariance).logpdf(Y) + 1.5
    assert_near(evidence(groups, y, noise=0.5), exact)


@pytest.mark.short("float64")
def test_a_simplex_gives_its_evidence_and_draws_by_name(precision):
    log_f, over = jaxmc.from_numpyro(shares, COUNTS)
    sample = jaxmc.weighted_sample(log_f, over, key=KEY, n=2**15, log=True)
    exact = stats.nbinom(3, 0.2 / 1.2).logpmf(20)
    assert_near(sample.estimate, exact + stats.dirichlet_multinomial([2] * 4, 20).logpmf(COUNTS))

    posterior, error = stats.dirichlet(COUNTS + 2), 5 / math.sqrt(sample.estimate.ess)
    assert (abs(sample.mean()["p"] - posterior.mean()) < error * posterior.var() ** 0.5).all()
    draws = sample.resample(KEY, 100)
    assert jax.tree.map(jnp.shape, draws) == {"p": (100, 4), "rate": (100,)}
    np.testing.assert_allclose(draws["p"].sum(axis=1), 1, atol=1e-5)


@pytest.mark.long
def test_supports_that_depend_on_other_sites(precision):
    assert_near(evidence(nested), math.log(math.log(3) ** 2 / 6))


@pytest.mark.long
def test_the_gradient_follows_a_support():
    def model(most):
        x = numpyro.sample("x", dist.Uniform(0.0, most))
        numpyro.factor("tilt", -x)

    def value(most):
        log_f, over = jaxmc.from_numpyro(model, most)
        return jaxmc.expectation(log_f, over, key=KEY, n=2**14, log=True, sampler=jaxmc.Sobol())

    slope = jax.jit(jax.grad(lambda most: value(most).value))(2.0)
    assert slope == pytest.approx((3 * math.exp(-2) - 1) / 4, rel=0.01)


@pytest.mark.long
def test_a_scan_and_a_model_that_reads_its_data_in_numpy():
    def walk(y):
        def step(before, datum):
            state = numpyro.sample("state", dist.Normal(before, 1.0))
            numpyro.sample("y", dist.Normal(state, 0.5), obs=datum)
            return state, None

        scan(step, 0.0, y[: len(np.unique(y))])

    covariance = np.minimum.outer(*[np.arange(1, 6)] * 2) + 0.25 * np.eye(5)
    assert_near(evidence(walk, Y), stats.multivariate_normal(np.zeros(5), covariance).logpdf(Y))


@pytest.mark.long
def test_a_prior_alone_has_an_evidence_of_one():
    def priors():
        numpyro.sample("angle", dist.VonMises(3.0, 2.0))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("size", dist.LogNormal(0.0, 1.0))
        numpyro.sample("two", dist.Beta(2.0, 3.0), sample_shape=(2,))

    assert_near(evidence(priors, n=2**16), 0.0)


@pytest.mark.long
def test_a_tempered_likelihood_and_hints_by_name():
    def model():
        x = numpyro.sample("x", dist.Exponential(1.0))
        with numpyro.handlers.scale(scale=0.5):
            numpyro.sample("y", dist.Normal(x, 0.1), obs=2.0)

    log_f, over = jaxmc.from_numpyro(model)
    estimate = jaxmc.auto_integrate(log_f, over, key=KEY, n=2**14, log=True, hints={"x": 2.0})
    exact = integrate.quad(lambda x: np.exp(-x) * stats.norm(x, 0.1).pdf(2) ** 0.5, 0, 4)[0]
    assert_near(estimate, math.log(exact))
    assert over.log_prob({"x": -1.0}) == -np.inf


def log_z_on_a_grid(model, *args, cells=2**16):
    """A lattice rule in `over`'s cube, which needs no search."""
    log_f, over = jaxmc.from_numpyro(model, *args)
    (dim,) = over.uniform_shape
    u = (np.arange(cells)[:, None] * np.array([1, 40503, 27145])[:dim] % cells + 0.5) / cells
    logs = jax.jit(jax.vmap(lambda u: log_f(over.packing.unpack(over.map(u)))))(u)
    return jax.nn.logsumexp(logs) - math.log(cells)


def trials(a, b, successes, failures, heat):
    p = numpyro.sample("p", dist.Beta(a, b))
    with numpyro.handlers.scale(scale=heat):
        numpyro.sample("k", dist.Binomial(successes + failures, p), obs=successes)


@pytest.mark.short("float32")
def test_a_beta_prior_with_mass_past_the_last_float(precision):
    cases = [
        (0.5, 0.5, 1000, 0, 1),
        (0.1, 0.1, 10, 0, 1),
        (0.01, 50, 0, 20, 1),
        (50, 0.01, 9, 0, 1),
    ]
    a, b, k, m, heat = columns = np.array([*cases, (0.1, 0.1, 2, 1, 0.02)]).T
    exact = special.betaln(a + heat * k, b + heat * m) - special.betaln(a, b)
    found = jax.jit(jax.vmap(functools.partial(log_z_on_a_grid, trials)))(*columns)
    np.testing.assert_allclose(found, exact + heat * np.log(special.comb(k + m, k)), atol=1e-3)


def sparse_shares():
    p = numpyro.sample("p", dist.Dirichlet(np.full(3, 0.05)))
    numpyro.sample("counts", dist.Multinomial(10, p), obs=np.array([7, 3, 0]))


def vague_precision():
    precision = numpyro.sample("precision", dist.Gamma(0.001, 0.001))
    numpyro.sample("y", dist.Normal(0, precision**-0.5), obs=np.array([-2, -1, 0.5, 1, 3]))


def shifted():
    shift = AffineTransform(numpyro.sample("t", dist.Uniform(0, 5)), 1.0)
    law = dist.TransformedDistribution(dist.Exponential(1.0), shift)
    numpyro.sample("y", law, obs=np.array([1.2, 2, 3.1]))


def rows():
    p = numpyro.sample("p", dist.Dirichlet(np.ones(2)))
    counts = np.array([[1, 1], [2, 4], [5, 4]])
    numpyro.sample("counts", dist.Multinomial(counts.sum(axis=1), p), obs=counts)


def gaps():
    mu, seen = numpyro.sample("mu", dist.Normal()), np.array([True, False, True])
    with numpyro.plate("data", 3):
        numpyro.sample("y", dist.Normal(mu), obs=np.array([1, np.nan, 2]), obs_mask=seen)
        numpyro.sample("k", dist.Bernoulli(0.5), obs=np.array([1, -9, 0]), obs_mask=seen)


def gaps_in_a_scan():
    def step(mu, datum):
        numpyro.sample("y", dist.Normal(mu), obs=datum[0], obs_mask=datum[1])
        return mu, None

    scan(step, numpyro.sample("mu", dist.Normal()), (np.array([1, 0.0]), np.array([True, False])))


def far_from_zero():
    """Both ends are coarse, and the prior is written as a factor."""
    x = numpyro.sample("x", dist.TransformedDistribution(dist.Beta(0.1, 1), AffineTransform(9, -1)))
    numpyro.factor("singular", -0.9 * jnp.log(x - 8))


def only(prior):
    return lambda: numpyro.sample("x", prior())


@pytest.mark.short(
    "shifted--5.43575415875277-True",
    "gaps--4.773477571863291-True",
    "gaps_in_a_scan--1.5155121234846454-False",
    "<lambda>-0-False1",
)
@pytest.mark.parametrize(
    ("model", "exact", "x64"),
    [
        (sparse_shares, stats.dirichlet_multinomial([0.05] * 3, 10).logpmf([7, 3, 0]), False),
        (
            vague_precision,
            stats.multivariate_t(np.zeros(5), df=0.002).logpdf([-2, -1, 0.5, 1, 3]),
            True,
        ),
        (shifted, math.log(math.expm1(3.6) / 15) - 6.3, True),
        (rows, math.log(3780) + special.betaln(9, 10), True),
        (gaps, stats.multivariate_normal(cov=np.eye(2) + 1).logpdf([1, 2]) - math.log(4), True),
        (gaps_in_a_scan, stats.norm(0, 2**0.5).logpdf(1), False),
        (far_from_zero, math.log(0.1) + special.betaln(0.1, 0.1), False),
        (only(lambda: dist.Weibull(1.0, 0.01)), 0, False),
        (only(lambda: dist.LKJCholesky(2, 0.01)), 0, False),
    ],
)
def test_known_evidences(model, exact, x64):
    with jax.enable_x64(x64):
        assert log_z_on_a_grid(model) == pytest.approx(exact, abs=3e-3)


def miscoded():
    p = numpyro.sample("p", dist.Uniform())
    numpyro.sample("votes", dist.Bernoulli(p), obs=np.array([1, -1, 1]))


def collapsing():
    numpyro.sample("x", dist.Normal(1.0, numpyro.sample("scale", dist.Gamma(0.05, 1.0))))


def gap_that_matters():
    mu = numpyro.sample("mu", dist.Normal())
    k = numpyro.sample("k", dist.Poisson(1.0), obs=0, obs_mask=False)
    numpyro.sample("y", dist.Normal(mu + k), obs=1.0)


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", 5, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(Y)[rows])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (only(lambda: dist.ImproperUniform(dist.constraints.real, (), ())), '"x" has an improper'),
        (only(lambda: dist.Normal().mask(False).expand([2])), "improper prior, as it is masked"),
        (only(lambda: dist.Bernoulli(0.5)), '"x" is discrete'),
        (only(lambda: dist.Delta(0.5)), "deterministic"),
        (only(lambda: dist.ProjectedNormal(jnp.ones(3))), "no unconstrained coordinates"),
        (collapsing, '"x" is narrower than float32'),
        (miscoded, '"votes" has the datum -1'),
        (gap_that_matters, '"k_unobserved" are discrete'),
        (only(lambda: dist.HurdleGamma(0.5, 1.0, 1.0)), "partly discrete"),
        (only(lambda: dist.LKJ(2, 0.1)), "Use `LKJCholesky`"),
        (subsampled, '"rows" takes a subsample'),
        (lambda: numpyro.factor("x", 1.0), "no latent site"),
    ],
)
def test_what_has_no_evidence_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.from_numpyro(model)
