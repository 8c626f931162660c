"""Derivatives in a support that moves, and in parameters that make sampled points jump."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpyro.distributions import transforms

import jaxmc
from jaxmc import Box, Discrete, External, FromCDF, Mixture, Normal, Product
from tests.helpers import KEY, approx

pytestmark = pytest.mark.usefixtures("lenient")
LINE = Box(-np.inf, np.inf)


class Shifted(jaxmc.AbstractDistribution):
    """An exponential distribution that does not declare its support."""

    start: jax.Array
    rate: jax.Array = 1.0

    @property
    def shape(self):
        return jnp.shape(self.start)

    def map(self, u):
        return self.start - jnp.log1p(-u) / self.rate

    def log_density(self, x):
        z = (x - self.start) * self.rate
        return jnp.where(z >= 0, jnp.log(self.rate) - z, -jnp.inf).sum()


class Falling(jaxmc.AbstractDistribution):
    """Uniform up to `end`, by a map that decreases."""

    end: jax.Array

    def map(self, u):
        return self.end * (1 - u)

    def log_density(self, x):
        return jnp.log((0 < x) & (x < self.end)) - jnp.log(self.end)


class Coin(jaxmc.AbstractDistribution):
    p: jax.Array

    def map(self, u):
        return jnp.where(u < self.p, 1.0, 0.0)

    def log_density(self, x):
        return jnp.log(jnp.where(x == 1, self.p, 1 - self.p))


def distrax():
    return pytest.importorskip("distrax")


def flowjax(base, t):
    laws, maps = (pytest.importorskip(f"flowjax.{n}") for n in ("distributions", "bijections"))
    return External(laws.Transformed(base(laws), maps.Loc(t)))


def in_numpyro(base, *maps):
    return External(numpyro.TransformedDistribution(base, list(maps)))


def shifted_cdf(t):
    return FromCDF(lambda x: -jnp.expm1(-jnp.maximum(x - t, 0)), LINE)


EXPONENTIAL = numpyro.Exponential(1.0)
SUPPORTS = {  # and the slope of the mean of the coordinates' sum, at t = 1
    "NumPyro": (lambda t: in_numpyro(EXPONENTIAL, transforms.AffineTransform(t, 1.0)), 1),
    "NumPyro, positive": (
        lambda t: in_numpyro(
            EXPONENTIAL, transforms.AffineTransform(t, 1.0, numpyro.constraints.positive)
        ),
        1,
    ),
    "NumPyro, reflected": (
        lambda t: in_numpyro(EXPONENTIAL, transforms.AffineTransform(2 * t, -t)),
        1,
    ),
    "NumPyro, sheared": (
        lambda t: in_numpyro(
            EXPONENTIAL.expand([2]).to_event(1),
            transforms.LowerCholeskyAffine(jnp.zeros(2), jnp.array([[1, 0], [t, 1]])),
        ),
        1,
    ),
    "NumPyro, a matrix": (lambda t: External(numpyro.Uniform(0, t * jnp.ones((2, 1)))), 1),
    "Pareto": (lambda t: External(numpyro.Pareto(t, 5.0)), 1.25),
    "Distrax": (
        lambda t: External(distrax().Transformed(distrax().Gamma(1.0, 1.0), distrax().Shift(t))),
        1,
    ),
    "Distrax, stretched": (
        lambda t: External(
            distrax().Transformed(distrax().Uniform(0.0, t), distrax().ScalarAffine(0.0, t))
        ),
        1,
    ),
    "FlowJAX": (lambda t: flowjax(lambda laws: laws.Exponential(1.0), t), 1),
    "FlowJAX, uniform": (lambda t: flowjax(lambda laws: laws.Uniform(0.0, 1.0), t), 1),
    "own": (Shifted, 1),
    "own, still": (lambda t: Shifted(0.0, t), -1),
    "own, falling": (Falling, 0.5),
    "FromCDF": (shifted_cdf, 1),
    "FromCDF, clipped": (lambda t: FromCDF(lambda x: jnp.clip(x / t, 0, 1), Box(0, 3)), 0.5),
    "in a product": (lambda t: Product(Shifted(t), Normal(0, 1)), 1),
}


@pytest.mark.short("own-score")
@pytest.mark.parametrize("way", ["score", "pathwise", "proposal"])
@pytest.mark.parametrize("name", SUPPORTS)
def test_a_support_that_moves(name, way):
    law, exact = SUPPORTS[name]
    how = dict(gradient=way)
    if way == "proposal":
        how = dict(proposal=jaxmc.Cauchy(jnp.ones(law(1.0).shape), 1))
    mean = lambda t: jaxmc.expectation(jnp.sum, law(t), key=KEY, n=2**14, **how).value
    # No case's slope at one point has a spread of more than 4.
    assert jax.jit(jax.grad(mean))(1.0) == approx(exact, abs=5 * 4 / 2**7)


@pytest.mark.long
@pytest.mark.parametrize("name", ["own", "FromCDF", "Distrax"])
def test_a_shift_is_followed_exactly(name, precision):
    mean = lambda t: jaxmc.expectation(jnp.sum, SUPPORTS[name][0](t), key=KEY, n=64).value
    slopes = jax.jit(jax.vmap(jax.jacfwd(mean)))(np.array([0.0, -2.0]))
    assert slopes == approx([1, 1], abs=1e-3)


UNFOLLOWED = {
    "own vectors": lambda t: Shifted(t * jnp.ones(2)),
    "own components": lambda t: Mixture([Shifted(t), Normal(0, 1)]),
    "NumPyro's components": lambda t: External(
        numpyro.MixtureGeneral(
            numpyro.Categorical(jnp.ones(2) / 2),
            [numpyro.Uniform(0, t), numpyro.Uniform(0, 3)],
            support=numpyro.constraints.interval(0, 3),
        )
    ),
    "Distrax's components": lambda t: External(
        distrax().MixtureOfTwo(0.5, distrax().Uniform(0.0, t), distrax().Normal(0.0, 1.0))
    ),
    "a fold": lambda t: External(numpyro.FoldedDistribution(numpyro.Uniform(-1, t))),
    "an atom": lambda t: External(numpyro.Delta(t)),
}


@pytest.mark.short("own vectors")
@pytest.mark.parametrize("name", UNFOLLOWED)
def test_an_edge_that_cannot_be_followed_is_refused(name):
    how = dict(key=KEY, n=64, gradient="score")
    mean = lambda t: jaxmc.expectation(jnp.sum, UNFOLLOWED[name](t), **how).value
    with pytest.raises(TypeError, match=r"support may move|bounds of"):
        jax.eval_shape(jax.grad(mean), 1.0)


JUMPING = {
    "weights": lambda w: Mixture([Normal(0, 1), Normal(4, 1)], [1 - w, w]),
    "probabilities": lambda w: Discrete([0, 1], [1 - w, w]),
    "nested": lambda w: Product(Normal(w, 1), Mixture([JUMPING["weights"](w), Normal(0, 1)])),
    "reweighted": lambda w: jaxmc.Vegas(JUMPING["weights"](w)),
    "own": Coin,
}


@pytest.mark.parametrize("name", JUMPING)
def test_points_that_jump_refuse_their_derivative(name):
    sampled = lambda w: JUMPING[name](w).sample(KEY, 8).mean()
    mapped = lambda w: (q := JUMPING[name](w)).from_uniform(jnp.full(q.uniform_shape, 0.4)).sum()
    for mean in (sampled, mapped):
        with pytest.raises(TypeError, match="points jump"):
            jax.eval_shape(jax.grad(mean), 0.3)


@pytest.mark.long
def test_so_do_those_of_a_foreign_sampler_and_a_gap():
    with pytest.raises(TypeError, match="points jump"):
        jax.grad(lambda p: External(numpyro.Bernoulli(p)).sample(KEY, 8).mean())(0.3)
    gap = lambda w: lambda x: (1 - w) * jnp.clip(x, 0, 1) + w * jnp.clip(x - 4, 0, 1)
    assert np.isnan(jax.grad(lambda w: FromCDF(gap(w), Box(0, 5)).sample(KEY, 8).mean())(0.3))


@pytest.mark.long
def test_other_parameters_still_move_the_points():
    laws = (
        lambda t: Mixture([Normal(t, 1), Normal(4 + t, 1)], [0.7, 0.3]),
        lambda t: Discrete([t, 1 + t], [1, 1]),
        shifted_cdf,
        Shifted,
    )
    for law in laws:
        assert jax.grad(lambda t, law=law: law(t).sample(KEY, 8).mean())(0.3) == approx(1, abs=1e-5)
