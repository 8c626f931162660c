import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Region
from tests.helpers import KEY, Compilations, approx, assert_sound, warns

TRIANGLE = Region([(0, 1), (0, lambda x: x)])
product = lambda p: p[0] * p[1]
one = lambda p: 1.0


@pytest.mark.short("IID()")
@pytest.mark.parametrize(
    "sampler", [jaxmc.IID(), jaxmc.Stratified(), jaxmc.Lattice(periodize="sine")], ids=repr
)
def test_triangle(sampler):
    estimate = jaxmc.integrate(product, TRIANGLE, key=KEY, n=2**14, sampler=sampler)
    assert_sound(estimate, 1 / 8, within=0.02)


wedge = lambda: Region([(0, np.inf), (lambda x: x, np.inf)])
decay = lambda p: jnp.exp(-p[0] - 2 * p[1])


@pytest.mark.long
def test_limits_may_be_infinite(float64):
    estimate = jaxmc.integrate(decay, wedge(), key=KEY, n=2**14, sampler=jaxmc.Sobol())
    assert_sound(estimate, 1 / 6, within=0.01)


@pytest.mark.long
def test_auto_integrate_to_infinity(precision):
    assert_sound(jaxmc.auto_integrate(decay, wedge(), key=KEY, n=2**16), 1 / 6, within=1e-4)


def test_limits_that_cross_change_the_sign():
    crossing = Region([(0, 3), (1, lambda x: x)])
    estimate = jaxmc.integrate(one, crossing, key=KEY, n=4096, sampler=jaxmc.Sobol())
    assert_sound(estimate, 3 / 2, within=1e-3)


def test_limits_may_all_be_numbers():
    estimate = jaxmc.integrate(product, Region([(0, 1), (2, 0)]), key=KEY, n=4096)
    assert_sound(estimate, -1, within=0.05)


@pytest.mark.long
def test_rounding_under_a_root_is_no_fault():
    half = lambda *earlier: jnp.sqrt(1 - sum(x * x for x in earlier))
    across = (lambda *earlier: -half(*earlier), half)
    estimate = jaxmc.auto_integrate(one, Region([(-1, 1), across, across]), key=KEY, n=2**16)
    assert_sound(estimate, 4 * math.pi / 3, within=1e-4)


@pytest.mark.long
def test_a_proposal_may_overhang():
    proposal = jaxmc.Normal(jnp.full(2, 0.5), 0.5)
    estimate = jaxmc.integrate(product, TRIANGLE, key=KEY, n=2**16, proposal=proposal)
    assert_sound(estimate, 1 / 8, within=0.02)


def test_gradients_follow_the_edge_even_of_an_empty_region():
    def moment(slope, end, floor):  # slope² end⁴ / 8 + floor × slope end² / 2
        region, f = Region([(0, end), (0, lambda x: slope * x)]), lambda p: product(p) + floor
        return jaxmc.integrate(f, region, key=KEY, n=4096, sampler=jaxmc.Sobol()).value

    gradient = jax.jit(jax.vmap(jax.grad(moment, (0, 1)), (0, None, 0)))
    by_slope, by_end = gradient(np.array([2.0, -1, 0]), 1.0, np.array([0.0, 0, 1]))
    assert by_slope.tolist() == approx([1 / 2, -1 / 4, 1 / 2], rel=1e-2)
    assert by_end.tolist() == approx([2, 1 / 2, 0], rel=1e-2)


@pytest.mark.long
def test_an_empty_part_of_a_region_has_no_singularity():
    half_empty = Region([(-1, 1), (0, lambda x: jnp.maximum(x, 0))])
    estimate = jaxmc.integrate(lambda p: p[1] / p[1], half_empty, key=KEY, n=4096)
    assert_sound(estimate, 1 / 2, within=0.05)


@pytest.mark.short("<lambda>0")
@pytest.mark.parametrize(
    "domain", [lambda w: jaxmc.Box(0, [1, w]), lambda w: Region([(0, 1), (0, lambda x: w)])]
)
def test_a_proposal_with_no_point_in_an_empty_domain_gives_no_slope(domain):
    proposal = jaxmc.Uniform(jaxmc.Box(-0.5, 1.5, dim=2))
    area = lambda w: jaxmc.integrate(one, domain(w), key=KEY, n=4096, proposal=proposal).value
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(area)))(jnp.array([0.0, 1.0]))
    assert values[0] == 0 and np.isnan(slopes[0])
    assert slopes[1] == approx(values[1], rel=1e-5) and values[1] == approx(1, abs=0.15)


def bump(x):
    return jnp.exp(-1e12 * (x - 0.3) ** 2)


def table(x, last=2.0):
    return jnp.interp(x, np.array([0, 1 - 1e-7, 1]), np.array([1, 2, last]))


EQUAL = [
    (0.5, 0.5),
    (0.1, lambda x: 0.1),
    (lambda x: x, lambda x: x),
    (lambda x: x + x, lambda x: 2 * x),
    (lambda x: x**2 - 1, lambda x: (x - 1) * (x + 1)),
    (0, lambda x: jnp.sqrt(0.0 * x) / 3),
    (lambda x: -0.0 * bump(x), lambda x: jnp.sin(0.0) * bump(x)),
    (table, lambda x: table(x) / 1.0 + 0.0),
    (lambda x: jax.nn.relu(x - 0.5), lambda x: jax.nn.relu(x - 0.5)),
]
# A run would find no width, and the integral is not zero.
ALL_BUT_EQUAL = [
    (0, bump),
    (0, lambda x: jnp.maximum(x - 0.999999, 0)),
    (0, lambda x: x**100_000),
    (1e30, lambda x: 1e30 + x),
    (lambda x: x, lambda x: x + 1e-30),
    (lambda x: x > 0.3, lambda x: x > 0.300001),
    (table, lambda x: table(x, 3.0)),
]


def test_limits_are_equal_only_if_their_formulas_are(precision):
    of_first = lambda end: (lambda x, *_: end(x)) if callable(end) else end
    region = Region([(0, 1), *(tuple(map(of_first, pair)) for pair in EQUAL + ALL_BUT_EQUAL)])
    expected = [False] + [True] * len(EQUAL) + [False] * len(ALL_BUT_EQUAL)
    assert region.empty_axes().tolist() == expected


def test_equal_limits_give_zero_and_a_sliver_is_flagged():
    def run(width):
        region = Region(
            [(0, 1), (jnp.sin, lambda x: jnp.sin(x) + width * jnp.maximum(x - 0.999999, 0))]
        )
        return jaxmc.integrate(product, region, key=KEY, n=256)

    empty = run(0.0)
    assert empty.ok and empty.value == 0 and empty.stderr == 0
    batch = jax.jit(jax.vmap(run))(jnp.array([0.0, 1.0]))
    assert (batch.status == jaxmc.Status.no_hits).tolist() == [False, True] and batch.ok[0]


@pytest.mark.long
def test_adapting_and_tuning_on_an_empty_region():
    line = Region([(0, 1), (lambda x: x, lambda x: x)])
    estimate = jaxmc.auto_integrate(one, line, key=KEY, n=1024)
    assert estimate.ok and estimate.value == 0 and estimate.stderr == 0
    assert jaxmc.adapt(one, line, key=KEY, n=256, methods=["Plain"]).ok
    assert jaxmc.tune(one, line, jaxmc.Vegas(line, 2), key=KEY, n=16, steps=1).ok


def test_a_nan_limit_is_named_unless_an_earlier_axis_is_empty():
    root = lambda x, *_: jnp.sqrt(1 - x)
    run = lambda *limits: jaxmc.integrate(one, Region([(0, 2), *limits]), key=KEY, n=64)
    with warns(r"limits\[1\]"):
        estimate = run((root, root))
    assert estimate.status == jaxmc.Status.nan_limit and estimate.non_finite_point[0] > 1
    assert run((jnp.sin, jnp.sin), (0, root)).ok


@pytest.mark.long
def test_new_limits_of_the_same_form_compile_nothing():
    def run(slope):
        region = Region([(0, 1), (0, lambda x: slope * x)])
        return jaxmc.integrate(product, region, key=KEY, n=2**14)

    two, three = jnp.array(2.0), jnp.array(3.0)
    run(two)
    with Compilations() as compiled:
        assert_sound(run(three), 9 / 8)
    assert compiled.count == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Region([(0, 1), (0, lambda x, y: x)]), r"limits\[1\]\[1\].*1 argument"),
        (lambda: Region([(lambda y: y, 1), (0, 1)]), "outermost"),
        (lambda: Region([(0, 1), (0, math.sqrt)]), "cannot be traced"),
        (lambda: Region([(0, 1), (0, lambda x: jnp.stack([x, x]))]), "one number"),
        (lambda: Region([(0, np.nan)]), "NaN"),
        (lambda: Region([0, 1]), "lower, upper"),
        (lambda: jaxmc.Box([0, 0], [1, lambda x: x]), "Region"),
        (lambda: jaxmc.Uniform(TRIANGLE), "no uniform map"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
