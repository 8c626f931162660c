"""The search at small budgets: each rung repays what it takes, and hides nothing."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments.integrals import PROBLEMS, posteriors
from jaxmc import Box, Normal
from tests.helpers import KEY, approx, assert_sound, keys

pytestmark = pytest.mark.usefixtures("lenient")


def posed(name):
    problem = PROBLEMS[name]
    over = Normal(np.zeros(problem.dim), 1) if problem.gaussian else Box(0, 1, dim=problem.dim)
    return (lambda x: problem.f(jnp, x)), over, problem.exact


def runs(verb, f, over, n, count, **how):
    """Their sizes depend on what each search spent, so they cannot be stacked."""
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        return [verb(f, over, key=key, n=n, **how) for key in keys(count)]


def rmse(estimates, exact):
    return math.sqrt(np.mean([(float(each.value) / exact - 1) ** 2 for each in estimates]))


def normal_density(x, mean, width):
    return jnp.exp(-(((x - mean) / width) ** 2).sum() / 2) / (2 * math.pi * width**2) ** (
        x.size / 2
    )


@pytest.mark.short("borehole8", "digital64")
@pytest.mark.parametrize(
    "name", ["borehole8", "circuit6", "mortgage360", "basket4", "digital64", "cbpp19"]
)
def test_four_thousand_evaluations_beat_a_plain_lattice(name, float64):
    """By a surrogate, a rotation, lines and Newton's method. Each gains about ten times."""
    f, over, exact = posed(name)
    verb = jaxmc.integrate if isinstance(over, Box) else jaxmc.expectation
    plain = runs(verb, f, over, 4096, 8, sampler=jaxmc.Lattice())
    found = runs(jaxmc.auto_integrate, f, over, 4096, 8)
    for estimate in found:
        assert_sound(estimate, exact)
        assert estimate.n <= 4096
    assert rmse(found, exact) < rmse(plain, exact) / 3


@pytest.mark.long
@pytest.mark.parametrize(
    "name, methods, within", [("circuit6", "Surrogate", 1e-6), ("cbpp19", "Laplace", 0.02)]
)
def test_the_same_rungs_under_jit(name, methods, within, float64):
    f, over, exact = posed(name)
    estimate = jax.jit(lambda key: jaxmc.auto_integrate(f, over, key=key, n=4096, methods=methods))
    assert_sound(estimate(KEY), exact, within)


def test_a_small_surrogate_takes_bounded_and_unbounded_inputs_as_they_are(precision, tmp_path):
    over = jaxmc.Product(jaxmc.Uniform(Box(1, 2)), Normal(0, 0.3), jaxmc.Uniform(Box(0, 1)))
    f = lambda x: jnp.exp(x[1]) / x[0] + x[0] * x[2] ** 2
    tuned = jaxmc.adapt(f, over, key=KEY, n=2048, methods="Surrogate")
    jaxmc.save(path := tmp_path / "tuned.npz", tuned)
    proposal = jaxmc.load(path).proposal
    assert list(proposal.surrogate.train.is_bounded) == [True, False, True]
    how = dict(key=keys(2)[1], n=1024, proposal=proposal, sampler=tuned.sampler)
    assert_sound(jaxmc.expectation(f, over, **how), math.exp(0.045) * math.log(2) + 0.5, 1e-5)


def test_the_tails_that_a_small_surrogate_lacks_are_in_its_error_bar(float64):
    """The fit is exact as far as it reaches, so the points show no error at all."""
    f, over = lambda z: jnp.exp(0.02 * z).prod(), Normal(np.zeros(40), 1)
    estimate = jaxmc.auto_integrate(f, over, key=KEY, n=2**14, methods="Surrogate")
    assert abs(estimate.value - math.exp(0.008)) < 3 * estimate.stderr < 1e-8


@pytest.mark.short("two ways")
@pytest.mark.parametrize(
    "margin, dim, exact",
    [
        pytest.param(lambda u: 4 - u[:, :2].max(axis=1), 4, 2 * stats.norm.sf(4), id="two ways"),
        pytest.param(lambda u: 4 - u.sum(axis=1) / 10**0.5, 10, stats.norm.sf(4), id="flat"),
        pytest.param(
            lambda u: np.exp(0.1 * u[:, 0] + 1.2) - np.exp(0.2 * u[:, 1] + 0.2 * u[:, 2]),
            *(6, stats.norm.sf(4)),
            id="a ratio",
        ),
        pytest.param(lambda u: 0.5 - u[:, 0], 3, stats.norm.sf(0.5), id="common"),
    ],
)
def test_a_costly_model_fails_in_500_runs_and_few_batches(margin, dim, exact):
    batches = []
    model = jaxmc.black_box(lambda u: (batches.append(len(u)), margin(u))[1], vectorized=True)
    over, found = Normal(np.zeros(dim), 1), []
    for key in keys(10):
        batches.clear()
        estimate = jaxmc.auto_integrate(jaxmc.cut(model), over, key=key, n=500)
        assert_sound(estimate, exact)
        assert sum(batches) <= estimate.n <= 500 and len(batches) <= 30
        found.append(estimate)
    assert rmse(found, exact) < 0.1


@pytest.mark.long
def test_a_short_run_of_an_event_has_its_slope_under_jit():
    def chance(level):
        event = lambda u: u.sum() / 2 > level
        return jaxmc.auto_integrate(event, Normal(np.zeros(4), 1), key=KEY, n=800).value

    value, slope = jax.jit(jax.value_and_grad(chance))(4.0)
    assert [value, -slope] == approx([stats.norm.sf(4), stats.norm.pdf(4)], rel=0.15)


ISLAND = np.array([0, -4, 0, 0])
plane = lambda dim: Box(-np.inf, np.inf, dim=dim)
HIDDEN = {
    "a steep island": (
        jaxmc.cut(lambda u: jnp.minimum(4.5 - u[0], 4 * (((u - ISLAND) ** 2).sum() - 1))),
        lambda: Normal(np.zeros(4), 1),
        *(2**15, stats.norm.sf(4.5) + stats.ncx2.cdf(1, 4, 16)),
    ),
    "two ways": (
        jaxmc.cut(lambda u: 4 - jnp.maximum(u[0], u[1])),
        lambda: Normal(np.zeros(4), 1),
        *(1024, 1 - stats.norm.cdf(4) ** 2),
    ),
    "two tails": (
        jaxmc.cut(lambda u: 5 - jnp.abs(u)),
        lambda: Normal(0, 1),
        *(2**15, 2 * stats.norm.sf(5)),
    ),
    "a far peak": (
        lambda x: normal_density(x, 0, 1) + normal_density(x, 8, 1),
        *(lambda: plane(2), 2048, 2),
    ),
    "a peak on a peak": (
        lambda x: normal_density(x, 0, 1) + normal_density(x, 0, 0.01),
        *(lambda: plane(4), 2**15, 2),
    ),
    "a spike on a constant": (
        lambda x: 1 + normal_density(x, 0, 0.01) / normal_density(x, 0, 1),
        *(lambda: Normal(np.zeros(3), 1), 2**13, 2),
    ),
}


@pytest.mark.short("two ways", "a far peak")
@pytest.mark.parametrize("name", HIDDEN)
def test_mass_that_leaves_a_sign_is_found(name):
    """If one run in twenty failed, over four in twenty would do so once in 400 times."""
    f, over, n, exact = HIDDEN[name]
    found = runs(jaxmc.auto_integrate, f, over(), n, 20)
    assert sum(not (each.ok and abs(each.value / exact - 1) < 0.1) for each in found) <= 4


def wrong_and_ok(estimates, exact):
    intervals = (each.interval(0.999) for each in estimates if each.ok)
    return sum(not low <= exact <= high for low, high in intervals)


@pytest.mark.long
@pytest.mark.parametrize("name", ["oxygen_demand2", "many_well8"])
def test_a_small_part_that_the_winner_lacks_is_in_its_error_bar(name, float64):
    """A thin arm that only other methods meet, and one of 16 modes that no ascent does."""
    problem = PROBLEMS[name]
    over = Box(problem.lower, problem.upper, dim=problem.dim)
    found = runs(jaxmc.auto_integrate, lambda x: problem.f(jnp, x), over, 2**16, 30)
    assert wrong_and_ok(found, problem.exact) <= 2


@pytest.mark.long
def test_an_indicator_of_floats_is_not_tempered(float64):
    f, over, _ = posed("orthant20")
    for key in keys(4):
        found = jaxmc.adapt(f, over, key=key, n=2**17)
        assert "Tempered" not in [method.name for method in found.proposal.methods]


@pytest.mark.long
def test_modes_that_are_still_turning_up_are_a_fault(float64):
    """Five unknown means have 120 equal modes."""
    target = posteriors.mixture([[-12], [-6], [0], [6], [12]])
    box = Box(target.lower, target.upper)
    found = runs(jaxmc.auto_integrate, target.logf, box, 2**15, 20, log=True)
    assert sum(bool(each.ok and abs(each.log_value - target.log_z) > 0.1) for each in found) <= 1
