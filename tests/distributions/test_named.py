"""Points with a structure or with any shape, and quasi-random samples."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxmc
from jaxmc import Normal, Product

from ..helpers import KEY, UNIT, approx, assert_sound, for_each_key


def model():
    return Product({"mu": Normal([1, 2], 1), "rest": (jaxmc.Exponential(2), Normal(3, 1))})


def h(x):
    return x["mu"].sum() * x["rest"][0] + x["rest"][1]  # with a mean of 4.5


def shapes(tree):
    return jax.tree.map(lambda leaf: leaf.shape, tree)


@pytest.mark.long
def test_every_verb_gives_points_their_structure():
    q, rows = model(), lambda n: {"mu": (n, 2), "rest": ((n,), (n,))}
    control = jaxmc.Control(lambda x: x["rest"][1], 3)
    assert_sound(jaxmc.expectation(h, q, key=KEY, n=4096, controls=[control]), 4.5, 0.01)
    assert_sound(jaxmc.expectation(jaxmc.black_box(h), q, key=KEY, n=512), 4.5, 0.05)
    assert_sound(jaxmc.auto_integrate(h, q, key=KEY, n=2**15), 4.5, 1e-3)
    halves = jaxmc.histogram(
        lambda x: x["mu"][1], lambda x: 1.0, q, bins=[-np.inf, 2, np.inf], key=KEY, n=4096
    )
    assert_sound(halves, [0.5, 0.5], 0.05)
    sample = jaxmc.weighted_sample(lambda x: x["rest"][0], q, key=KEY, n=1024)
    events = sample.unweighted(KEY)
    assert shapes(sample.resample(KEY, 9)) == rows(9)
    assert shapes(events.points) == rows(events.count)
    accepted = jaxmc.rejection_sample(lambda x: jnp.exp(q.log_prob(x)) / 2, q, key=KEY, n=7)
    assert shapes(accepted.points) == rows(7)


def test_samples_and_densities():
    x = model().sample(KEY, (5, 4))
    exact = stats.norm.logpdf(x["mu"], [1, 2]).sum(-1) + stats.norm.logpdf(x["rest"][1], 3)
    exact += stats.expon.logpdf(x["rest"][0], scale=0.5)
    assert np.ravel(model().log_prob(x)) == approx(exact.ravel(), rel=1e-5)
    assert model().from_uniform([0.5] * 4)["mu"] == approx([1, 2])
    with pytest.raises(ValueError, match="`x` must have the structure"):
        model().log_prob({"mu": [0, 0]})
    with pytest.raises(ValueError, match="`x` must have the shapes"):
        model().log_prob({"mu": [0, 0, 0], "rest": (1, 1)})
    with pytest.raises(ValueError, match="`proposal` has points like"):
        jaxmc.expectation(h, model(), proposal=Product({"z": Normal([0] * 4, 1)}), key=KEY, n=9)


@pytest.mark.long
def test_parts_may_be_foreign_or_named_themselves(lenient):
    q = Product({"tau": numpyro.HalfNormal(1.0), "inner": model()})
    f = lambda x: x["tau"] ** 2 * h(x["inner"])
    assert_sound(jaxmc.auto_integrate(f, q, key=KEY, n=2**15), 4.5, 1e-2)


def test_named_hints():
    q, centre = Product({"a": Normal(0, 1), "b": Normal([0, 0], 1)}), np.array([4.0, -4, 0])
    spike = lambda x: jax.scipy.stats.norm.logpdf(jnp.hstack([x["a"], x["b"]]), centre, 0.01).sum()
    f, hint = lambda x: jnp.exp(spike(x)), {"a": 4.0, "b": [-4, 0]}
    for hints in (hint, [hint]):
        found = jaxmc.auto_integrate(f, q, key=KEY, n=2**16, hints=hints)
        assert_sound(found, stats.norm.pdf(centre, 0, np.hypot(1, 0.01)).prod(), 0.01)


Pair = collections.namedtuple("Pair", "a b")


def test_the_structure_is_saved(tmp_path):
    path, pair = tmp_path / "q.npz", Product(Pair(Normal(0, 1), Normal(5, 1)))
    for q, like in ((jaxmc.Vegas(model()), None), (pair, pair)):
        jaxmc.save(path, q)
        loaded, saved = jaxmc.load(path, like).sample(KEY, 3), q.sample(KEY, 3)
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, saved))


GRID = np.arange(1.0, 7).reshape(2, 3)
SHAPED = {  # with their means
    "Normal": (lambda: Normal(GRID[0], GRID[:, :1]), np.broadcast_to(GRID[0], (2, 3))),
    "Exponential": (lambda: jaxmc.Exponential(GRID), 1 / GRID),
    "Gamma": (lambda: jaxmc.Gamma(GRID, [1, 2, 4]), GRID / [1, 2, 4]),
    "Rayleigh": (lambda: jaxmc.Rayleigh(GRID), GRID * (np.pi / 2) ** 0.5),
}


@pytest.mark.short("Normal")
@pytest.mark.parametrize("name", ["Normal", "Exponential", "Gamma", "Rayleigh"])
def test_parameters_of_any_shape(name):
    q, mean = SHAPED[name][0](), SHAPED[name][1]
    assert q.log_prob(q.sample(KEY, 5)).shape == (5,)
    assert_sound(jaxmc.expectation(lambda x: x, q, key=KEY, n=4096), mean, 0.1)


def test_a_matrix_of_parameters_can_be_adapted_to():
    q, f = Normal(GRID, 1), lambda x: jnp.exp(x - GRID).prod()
    assert_sound(jaxmc.auto_integrate(f, q, key=KEY, n=2**15, hints=GRID + 1), np.exp(3), 1e-3)
    cauchy = jaxmc.Cauchy(GRID, 2)
    assert cauchy.log_prob(2 * GRID) == approx(stats.cauchy.logpdf(GRID, 0, 2).sum(), rel=1e-6)
    with pytest.raises(ValueError, match="must broadcast to one shape"):
        Normal(GRID, [1, 2])


@pytest.mark.parametrize("sampler", [jaxmc.Sobol(1), jaxmc.Lattice(1, None)], ids=type)
def test_one_net_has_a_point_in_every_slice(sampler):
    u = jaxmc.Uniform(jaxmc.Box(0, 1, dim=3)).sample(KEY, 512, sampler=sampler)
    assert (np.sort(np.floor(512 * u), axis=0).T == np.arange(512)).all()


EVEN = [
    jaxmc.Antithetic(),
    jaxmc.Stratified(5),
    jaxmc.LatinHypercube(),
    jaxmc.Sobol(),
    jaxmc.Sobol(1),
    jaxmc.Lattice(),
]


@pytest.mark.parametrize("sampler", EVEN, ids=type)
def test_a_sample_of_any_size_is_more_even_than_chance(sampler):
    x = for_each_key(lambda key: Normal(0, 1).sample(key, 1000, sampler=sampler), 100)
    assert x.shape == (100, 1000) and x.mean(axis=1).std() < 0.5 / 1000**0.5
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-5


@pytest.mark.short("Lattice")
@pytest.mark.parametrize("sampler", EVEN, ids=type)
def test_such_a_sample_moves_with_the_parameters(sampler):
    total = lambda scale: Normal(0, scale).sample(KEY, 1000, sampler=sampler).var()
    variance, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert slope == approx(2 * variance, rel=1e-4)


def test_a_sampler_with_unequal_weights_gives_no_sample():
    for sampler in (jaxmc.Lattice(periodize="sine"), jaxmc.Stratified(3)):
        with pytest.raises(ValueError, match=r"unequal weights|equally many"):
            Normal(0, 1).sample(KEY, 64, sampler=sampler)


def exp_on_one_replicate(key, sampler, n):
    return jaxmc.integrate(jnp.exp, UNIT, key=key, n=n, sampler=sampler)


@pytest.mark.long
@pytest.mark.parametrize("sampler, n", [(jaxmc.Sobol(1), 1000), (jaxmc.Lattice(1), 512)])
def test_one_replicate_is_the_same_under_jit(sampler, n):
    run = lambda key: exp_on_one_replicate(key, sampler, n).value
    assert jax.jit(run)(KEY) == approx(run(KEY))


@pytest.mark.parametrize("sampler", [jaxmc.Sobol(1), jaxmc.Lattice(1)], ids=type)
@pytest.mark.parametrize("n", [512, 1000])
def test_one_replicate_takes_the_budget_and_has_a_conservative_error_bar(sampler, n):
    runs = for_each_key(exp_on_one_replicate, 30, sampler, n)
    assert (runs.n == n).all() and runs.ok.all()
    independent = ((np.e**2 - 1) / 2 - (np.e - 1) ** 2) ** 0.5 / n**0.5
    assert runs.stderr == approx([independent] * 30, rel=0.05)
    assert np.abs(runs.value - (np.e - 1)).max() < independent / 4
