"""Integrals that reach the end of the floats, over many decades of scale and place."""

import math

import jax.numpy as jnp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import Box, Status
from tests.helpers import KEY, UNIT, assert_honest, assert_sound, warns

INF = math.inf
LINE = Box(-INF, INF)
quietly = pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
few = settings(max_examples=12)


def auto(f, box, *args):
    return jaxmc.auto_integrate(f, box, key=KEY, n=2**17, args=args)


def power(x, exponent, origin):
    return jnp.abs(x - origin) ** exponent


@pytest.mark.short("box1--4.0-0.0", "box2--1.0-1.0", "box3--1.0-0.0", "box4-0.0-0.0")
@pytest.mark.parametrize(
    "box, exponent, origin",
    [
        (UNIT, -2.0, 0.0),
        (UNIT, -4.0, 0.0),
        (UNIT, -1.0, 1.0),
        (Box(1, INF), -1.0, 0.0),
        (Box(0, INF), 0.0, 0.0),
    ],
)
def test_a_divergent_integral_says_so(box, exponent, origin):
    with warns("divergent"):
        assert auto(power, box, exponent, origin).status == Status.divergent


def test_slow_tails_have_an_error_bar_for_what_lies_beyond_the_floats():
    assert_sound(auto(power, UNIT, -0.95, 0.0), 20, within=0.03)
    assert_sound(auto(power, Box(1, INF), -1.05, 0.0), 20, within=0.03)


def assert_honest_on_a_power_law(exponent, origin):
    exact = (origin ** (1 + exponent) + (1 - origin) ** (1 + exponent)) / (1 + exponent)
    assert_honest(auto(power, UNIT, exponent, origin), exact)


@quietly
@pytest.mark.parametrize("exponent, origin", [(-0.995, 0.0), (-0.4, 0.3), (-0.9, 1.0), (-0.5, 1.0)])
def test_power_laws_at_a_face_or_a_pole(exponent, origin):
    assert_honest_on_a_power_law(exponent, origin)


@pytest.mark.long
@quietly
@few
@given(st.floats(-0.995, -0.1), st.sampled_from([0.0, 0.3, 1.0]))
def test_any_power_law(exponent, origin):
    assert_honest_on_a_power_law(exponent, origin)


@pytest.mark.short("Ball-<lambda>-6.283185307179586")
@pytest.mark.parametrize(
    "domain, gap, exact",
    [
        (jaxmc.Ball, lambda x: 1 - x @ x, 2 * math.pi),
        (jaxmc.Simplex, lambda x: 1 - x.sum(), 4 / 3),
    ],
)
def test_a_singularity_along_a_slanting_edge(domain, gap, exact):
    assert_sound(auto(lambda x: gap(x) ** -0.5, domain(2)), exact, within=5e-3)


def lorentzian(x, width, place):
    return width / ((x - place) ** 2 + width**2)


@pytest.mark.long
def test_a_narrow_peak_at_zero_on_the_line():
    assert_sound(auto(lorentzian, LINE, 1e-6, 0.0), math.pi, within=2e-3)


@pytest.mark.short("1e-07-0.1", "1.0-1000.0")
@quietly
@pytest.mark.parametrize("width, place", [(1e-7, 0.1), (1.0, 1e3), (1e6, 1e4)])
def test_heavy_tailed_peaks_that_are_narrow_far_or_wide(width, place):
    assert_honest(auto(lorentzian, LINE, width, place), math.pi)


@pytest.mark.long
@quietly
@few
@given(st.floats(-7, 6), st.floats(-2, 6))
def test_heavy_tailed_peaks_of_any_width_and_place(log_width, log_distance):
    width = 10**log_width
    assert_honest(auto(lorentzian, LINE, width, width * 10**log_distance), math.pi)


def decay(x, scale):
    return jnp.exp(-x / scale)


@pytest.mark.short("1e-09", "1000000000.0", "1e+25")
@quietly
@pytest.mark.parametrize("scale", [1e-25, 1e-9, 1e9, 1e25])
def test_an_exponential_of_an_extreme_scale(scale):
    assert_honest(auto(decay, Box(0, INF), scale), scale)


@pytest.mark.long
@quietly
@few
@given(st.floats(-25, 25))
def test_an_exponential_of_any_scale(log_scale):
    assert_honest(auto(decay, Box(0, INF), 10**log_scale), 10**log_scale)


@pytest.mark.long
@quietly
def test_values_that_overflow_at_a_singularity_leave_a_trace():
    estimate = auto(lambda x: (x * x) ** -0.48, UNIT)  # x * x is zero below 1e-19
    assert_honest(estimate, 25)
    assert estimate.non_finite_count > 0 and estimate.rel_error > 0.05
