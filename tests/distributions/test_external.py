import math
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.distributions.unimodal import beta_logit
from tests.helpers import KEY, approx, assert_sound, warns

# `-m device` collects this file too, on machines that may lack these two.
distrax, flowjax = map(pytest.importorskip, ("distrax", "flowjax.distributions"))
coupling_flow = pytest.importorskip("flowjax.flows").coupling_flow
pytestmark = pytest.mark.usefixtures("lenient")

# A distribution, the shape of a point, the mean of its sum, and whether it has a map.
FOREIGN = {
    "numpyro batch": (lambda: numpyro.Normal(jnp.array([1.0, 2.0]), 1.0), (2,), 3, True),
    "numpyro event": (lambda: numpyro.Dirichlet(jnp.ones(3)), (3,), 1, True),
    "numpyro matrix": (lambda: numpyro.LKJ(2), (2, 2), 2, False),
    "distrax event": (
        lambda: distrax.MultivariateNormalDiag(jnp.ones(2), jnp.ones(2)),
        (2,),
        2,
        True,
    ),
    "distrax scalar": (lambda: distrax.Gamma(2.0, 4.0), (), 0.5, False),
    "flowjax": (lambda: flowjax.Normal(jnp.ones(2), 2.0), (2,), 2, True),
}


@pytest.mark.short("distrax event", "distrax scalar", "flowjax")
@pytest.mark.parametrize("name", FOREIGN)
def test_as_a_target(name):
    make, shape, mean, has_map = FOREIGN[name]
    target = jaxmc.External(make())
    assert target.shape == shape
    run = lambda sampler: jaxmc.expectation(jnp.sum, target, key=KEY, n=4096, sampler=sampler)
    assert_sound(run(jaxmc.Sobol() if has_map else jaxmc.IID()), mean, within=0.02)
    if not has_map:
        with pytest.raises(ValueError, match="no inverse CDF"):
            run(jaxmc.Sobol())


def test_as_a_proposal_that_reaches_beyond_the_domain():
    q = jaxmc.External(numpyro.Exponential(2.0))
    assert q.log_prob(-1.0) == -math.inf
    assert_sound(
        jaxmc.integrate(jnp.sin, jaxmc.Box(0, 1), key=KEY, n=10_000, proposal=q),
        1 - math.cos(1),
        0.03,
    )


@pytest.mark.short("numpyro")
@pytest.mark.parametrize("library", [numpyro, flowjax], ids=["numpyro", "flowjax"])
def test_gradient_in_a_foreign_bound(library):
    def mean(high):
        target = jaxmc.External(library.Uniform(0.0, high))
        return jaxmc.expectation(lambda x: x, target, key=KEY, n=4096, sampler=jaxmc.Sobol()).value

    assert jax.jit(jax.grad(mean))(3.0) == approx(0.5, abs=1e-3)


@pytest.mark.long
def test_tune_trains_a_flow():
    def ridge(x):
        return jnp.exp(-(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2) / math.pi

    plane = jaxmc.Box(-math.inf, math.inf, dim=2)
    flow = coupling_flow(
        KEY, base_dist=flowjax.Normal(jnp.zeros(2)), flow_layers=2, nn_width=16, invert=False
    )
    tuned = jaxmc.tune(ridge, plane, jaxmc.External(flow), key=KEY, n=2048)
    # No separable density gets below about 0.7 here.
    assert tuned.ok and np.median(tuned.history[-20:]) < 0.1


LINE = jaxmc.Box(-math.inf, math.inf)


@pytest.fixture
def own_sampler(monkeypatch):
    """Student's t with no map, so that it is sampled from a copy of its `df`."""
    monkeypatch.delattr(numpyro.StudentT, "icdf")
    monkeypatch.delitem(jaxmc.distributions.library_maps._NUMPYRO, "StudentT")


def quartic(x):
    return jnp.exp(-(x**4))


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [lambda: numpyro.StudentT(*jnp.array([3.0, 0.0, 1.0])), lambda: distrax.Normal(1.0, 2.0)],
    ids=["numpyro", "distrax"],
)
def test_a_tuned_distribution_still_follows_its_density(make, own_sampler):
    tuned = jaxmc.tune(quartic, LINE, jaxmc.External(make()), key=KEY, n=1024, steps=100)
    q = tuned.proposal.distribution
    assert type(q) is type(make()) and 0.4 < q.scale < 0.8
    estimate = jaxmc.integrate(quartic, LINE, key=KEY, n=2**16, proposal=tuned.proposal)
    assert_sound(estimate, 2 * math.gamma(1.25), within=0.003)


def test_tune_leaves_foreign_bounds_alone():
    start = numpyro.TruncatedNormal(jnp.array(0.9), 1.0, low=jnp.array(0.0), high=jnp.array(2.0))
    tuned = jaxmc.tune(quartic, jaxmc.Box(0, 2), jaxmc.External(start), key=KEY, n=512, steps=20)
    q = tuned.proposal.distribution
    assert (q.low, q.high) == (0, 2) and q.base_dist.loc < 0.8


def test_a_sampler_that_has_parted_from_its_density_is_reported(own_sampler):
    q = numpyro.StudentT(3.0, 0.0, 1.0)
    q.df = 30.0  # its sampler keeps a copy
    with warns("mismatch"):
        jaxmc.integrate(quartic, LINE, key=KEY, n=4096, proposal=jaxmc.External(q))


class Skewed(numpyro.Normal):
    """Its sampler and its inverse CDF are 2% too wide for its density."""

    def log_prob(self, value):
        return super().log_prob(1.02 * value) + math.log(1.02)


class Stray(numpyro.VonMises):
    def log_prob(self, value):  # a density of its own, so its own sampler is used
        return super().log_prob(value)

    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 1


@pytest.mark.short("icdf")
@pytest.mark.parametrize("make", [Skewed, lambda: Stray(2.0, 1.0)], ids=["icdf", "sampler"])
def test_a_target_that_contradicts_its_density_is_reported(make, float64):
    with warns("mismatch"):
        jaxmc.expectation(jnp.square, jaxmc.External(make()), key=KEY, n=1024)


TAILS = [
    (lambda: numpyro.LogNormal(0.0, 1.0), stats.lognorm(1)),
    (lambda: numpyro.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (lambda: numpyro.HalfCauchy(2.0), stats.halfcauchy(0, 2)),
    (lambda: numpyro.Gamma(2.5, 2.0), stats.gamma(2.5, scale=0.5)),
    (lambda: numpyro.TruncatedNormal(low=15.0, high=16.0), stats.truncnorm(15, 16)),
    (lambda: numpyro.Gompertz(0.5, 2.0), stats.gompertz(0.5, scale=0.5)),  # by its density
    (lambda: numpyro.Dagum(2.0, 3.0, 1.0), stats.burr(3, 2)),  # and with a heavy tail
    (lambda: distrax.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    (lambda: distrax.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (lambda: flowjax.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (lambda: flowjax.Exponential(2.0), stats.expon(scale=0.5)),
]


@pytest.mark.short("float32")
def test_both_tails_are_kept(precision):
    deepest, tolerance = (12, 2e-4) if precision == "float32" else (30, 1e-6)
    z = np.array([-deepest, -8, -5, -1, 1, 5, 8, deepest], precision)
    laws = jaxmc.Product(*(make() for make, _ in TAILS))
    found = jax.jit(lambda z: laws.map_chunk(z, normal=True))(np.tile(z, (len(TAILS), 1)))
    tail = stats.norm.sf(np.abs(z.astype(float)))
    exact = [np.where(z < 0, law.ppf(tail), law.isf(tail)) for _, law in TAILS]
    np.testing.assert_allclose(found, exact, rtol=tolerance)


@pytest.mark.long
def test_a_quantile_from_the_density_moves_with_the_parameters(float64):
    z = np.array([[-9.0, 1.0, 9.0]])
    at = lambda rate: jaxmc.External(numpyro.Gompertz(0.5, rate)).map_chunk(z, normal=True)
    x, slope = jax.jit(lambda rate: jax.jvp(at, (rate,), (1.0,)))(2.0)
    np.testing.assert_allclose(slope, -x / 2, rtol=1e-5)


def logit_of_beta(a, b):
    """Its quantile, from the probability of the nearer tail."""
    lower = lambda a, b, tail: special.logit(special.betaincinv(a, b, tail))
    return lambda z, tail: np.where(z < 0, lower(a, b, tail), -lower(b, a, tail))


@pytest.mark.short("float32")
def test_the_beta_quantile_whatever_its_parameters(precision):
    z, tolerance = np.linspace(-6, 6, 25), 1e-4 if precision == "float32" else 1e-9
    below, above = special.ndtr([z, -z]).astype(precision)
    for a, b in [(2, 3), (0.5, 0.5), (0.3, 40), (1, 1e4), (1e5, 3e4)]:
        found = jax.jit(beta_logit)(float(a), float(b), below, above)
        exact = logit_of_beta(a, b)(z, special.ndtr(-np.abs(z)))
        np.testing.assert_allclose(found, exact, rtol=tolerance, atol=tolerance / 10)


NO_INVERSE = {
    "Beta": (lambda: numpyro.Beta(2.0, 3.0), stats.beta(2, 3)),
    "a batch": (lambda: numpyro.Beta(jnp.array([2.0, 0.5]), 3.0), stats.beta([2, 0.5], 3)),
    "StudentT": (lambda: numpyro.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    "Weibull": (lambda: numpyro.Weibull(12.0, 2.5), stats.weibull_min(2.5, scale=12)),
    "Kumaraswamy": (lambda: numpyro.Kumaraswamy(2.0, 1.0), stats.powerlaw(2)),
    "VonMises": (lambda: numpyro.VonMises(0.0, 2.0), stats.vonmises_line(2)),
}


@pytest.mark.short("Weibull", "Kumaraswamy")
@pytest.mark.parametrize("name", NO_INVERSE)
def test_a_law_with_no_inverse_cdf_gets_one(name):
    (make, exact), u = NO_INVERSE[name], np.float32([1e-5, 0.2, 0.6, 0.999])
    law = jaxmc.External(make())
    u = np.broadcast_to(u, (*law.shape, 4)).T
    np.testing.assert_allclose(law.from_uniform(u), exact.ppf(u.astype(float)), rtol=2e-5)


COUNTS, SHARES = np.array([300, 5, 40.0]), np.array([0.5, 2, 3])
log_beta = lambda a: special.gammaln(a).sum() - special.gammaln(a.sum())
# A prior, a log likelihood that lies far in its tail, and the log evidence.
PRIORS = {
    "Beta": (
        lambda: numpyro.Beta(2.0, 10.0),
        lambda p: 300 * jnp.log(p) + 20 * jnp.log1p(-p),
        special.betaln(302, 30) - special.betaln(2, 10),
    ),
    "Dirichlet": (
        lambda: numpyro.Dirichlet(SHARES),
        lambda p: COUNTS @ jnp.log(p),
        log_beta(SHARES + COUNTS) - log_beta(SHARES),
    ),
    "mixture": (
        lambda: numpyro.MixtureGeneral(
            numpyro.Categorical(jnp.array([0.3, 0.7])), [numpyro.Normal(0, 3), numpyro.Normal(4, 1)]
        ),
        lambda x: jax.scipy.stats.norm.logpdf(25.0, x, 0.1),
        math.log(0.3) + stats.norm.logpdf(25, 0, 9.01**0.5),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PRIORS)
def test_such_a_law_as_a_prior(name):
    make, log_f, exact = PRIORS[name]
    estimate = jaxmc.auto_integrate(log_f, jaxmc.External(make()), key=KEY, n=2**14, log=True)
    assert estimate.ok and estimate.log_value == approx(exact, abs=0.02)


@pytest.mark.long
def test_vectors_with_no_inverse_cdf():
    factor, u = np.float32([[1, 0, 0], [0.5, 1, 0], [-1, 0.3, 2]]), np.float32([1, -1, 2])
    laws = {
        "t": numpyro.MultivariateStudentT(4.0, jnp.zeros(3), factor),
        "normal": numpyro.LowRankMultivariateNormal(jnp.zeros(3), factor[:, :1], jnp.ones(3)),
        "shares": numpyro.Dirichlet(jnp.array([0.01, 0.02, 0.01])),
    }
    h = lambda x: jnp.stack([u @ x["t"] > 5, u @ x["normal"] > 2, x["shares"][1]])
    exact = [
        stats.t(4).sf(5 / np.linalg.norm(u @ factor)),
        stats.norm.sf(2 / np.sqrt((u @ factor[:, 0]) ** 2 + u @ u)),
        0.5,
    ]
    means = jaxmc.expectation(h, jaxmc.Product(laws), key=KEY, n=2**14, sampler=jaxmc.Sobol())
    assert_sound(means, np.array(exact), within=0.02)


@pytest.mark.long
def test_a_beta_quantile_has_two_derivatives(precision):
    at = lambda a, u: jnp.log(jaxmc.External(numpyro.Beta(a, 1.0)).from_uniform(u))
    both = jax.jit(lambda a, u: (jax.grad(at)(a, u), jax.hessian(at)(a, u)))
    for a, u in [(0.4, 0.3), (1.0, 0.9), (2.5, 0.3), (2.5, 1e-20)]:
        exact = [-math.log(u) / a**2, 2 * math.log(u) / a**3]
        assert both(a, u) == approx(exact, rel=1e-3 if precision == "float32" else 1e-7)


@pytest.mark.long
def test_idle_inputs_do_not_spoil_a_rare_event():
    idle = [numpyro.Weibull(1.0, 0.5), numpyro.Poisson(3.0), distrax.Gamma(2.0, 1.0)]
    laws = jaxmc.Product({"x": jaxmc.Normal(0, 1), "idle": idle})
    chance = jaxmc.auto_integrate(lambda p: p["x"] > 6, laws, key=KEY, n=2**14)
    assert_sound(chance, stats.norm.sf(6), within=0.01)


def test_a_foreign_normal_prior_gives_the_evidence_that_ours_does():
    log_f = lambda x: jax.scipy.stats.norm.logpdf(
        20.0, x, 0.3
    )  # past where float32 tails underflow
    prior = jaxmc.External(numpyro.Normal(0.0, 1.0))
    estimate = jaxmc.auto_integrate(log_f, prior, key=KEY, n=2**14, log=True)
    assert estimate.ok
    assert estimate.log_value == approx(stats.norm(0, 1.09**0.5).logpdf(20), abs=1e-3)


@pytest.mark.long
def test_a_truncated_normal_in_a_far_tail():
    law, exact = (
        jaxmc.External(numpyro.TruncatedNormal(low=15.0, high=16.0)),
        stats.truncnorm(15, 16),
    )
    assert_sound(jaxmc.expectation(lambda x: x, law, key=KEY, n=4096), exact.mean(), within=1e-3)
    assert law.log_prob(15.1) == approx(exact.logpdf(15.1), abs=1e-4)


def test_supports_that_the_libraries_leave_vague():
    assert np.isfinite(jaxmc.External(numpyro.HalfNormal(1.0)).from_uniform(1 - 2.0**-24))
    shift = numpyro.transforms.AffineTransform(2.0, 1.0)
    shifted = jaxmc.External(numpyro.TransformedDistribution(numpyro.Exponential(1.0), shift))
    assert shifted.log_prob(np.array([1.0, 3.0])).tolist() == [-math.inf, -1]
    column = jaxmc.External(numpyro.Exponential(jnp.ones((3, 1))))
    assert_sound(jaxmc.expectation(jnp.sum, column, key=KEY, n=4096), 3, within=0.02)
    with warns("uncovered"):
        q = jaxmc.External(distrax.VonMises(0.0, 1.0))
        jaxmc.integrate(jnp.cos, jaxmc.Box(0, 2 * math.pi), key=KEY, n=4096, proposal=q)


SAVE = """
import sys, jaxmc, numpyro.distributions as d
jaxmc.save(sys.argv[1], jaxmc.External(d.StudentT(3.0, 5.0, 7.0)))
"""


@pytest.mark.long
def test_saved_parameters_keep_their_names_in_any_process(tmp_path):
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", SAVE, tmp_path / "q"], env=environment, check=True)
    like = jaxmc.External(numpyro.StudentT(1.0, 1.0, 1.0))
    q = jaxmc.load(tmp_path / "q", like=like).distribution
    assert (q.df, q.loc, q.scale) == (3, 5, 7)


def test_a_format_1_file_with_nameless_parameters_is_refused():
    like = jaxmc.External(numpyro.Normal(jnp.zeros(2), jnp.ones(2)))
    with pytest.raises(ValueError, match="NumPyro's Normal in format 1"):
        jaxmc.load(pathlib.Path(__file__).parents[1] / "data" / "format_1_numpyro.npz", like=like)
