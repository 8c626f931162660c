import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, approx, assert_sound

PI, INF = math.pi, math.inf

# A domain, its measure, and the mean of the square of each coordinate.
DOMAINS = {
    "box": (lambda: jaxmc.Box([0, -1], (3, 1)), 6, [3, 1 / 3]),
    "ball1": (lambda: jaxmc.Ball(1, 2), 4, 4 / 3),
    "ball5": (lambda: jaxmc.Ball(5, 2, center=1), 8 * PI**2 / 15 * 32, 1 + 4 / 7),
    "circle": (lambda: jaxmc.Sphere(2), 2 * PI, 1 / 2),
    "sphere3": (lambda: jaxmc.Sphere(3), 4 * PI, 1 / 3),
    "sphere7": (lambda: jaxmc.Sphere(7), 16 * PI**3 / 15, 1 / 7),
    "hemisphere": (jaxmc.Hemisphere, 2 * PI, 1 / 3),
    "simplex": (lambda: jaxmc.Simplex(4), 1 / 24, 2 / 30),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_measure_and_uniform_invertible_map(name):
    make, measure, second_moment = DOMAINS[name]
    domain, n = make(), 20_000
    u = np.random.default_rng(0).uniform(0.00001, 0.99999, (n, *domain.uniform_shape))

    @jax.jit
    def there_and_back(u):
        x = jax.vmap(domain.map)(u)
        return domain.volume, x, jax.vmap(domain.contains)(x), jax.vmap(domain.unmap)(x)

    volume, x, inside, back = jax.tree.map(np.asarray, there_and_back(u.astype("float32")))
    assert volume == approx(measure, rel=1e-6)
    assert inside.all()
    assert np.abs(back - u).max() < 1e-3
    assert np.all(np.abs((x**2).mean(0) - second_moment) < 5 * (x**2).std(0) / math.sqrt(n))


@pytest.mark.short("float32")
def test_infinite_reversed_and_empty_sides(precision):
    def f(x):
        return jnp.exp(-jnp.abs(x))

    run = jax.jit(lambda a, b: jaxmc.integrate(f, jaxmc.Box(a, b), key=KEY, n=2**14))
    cases = [(0, INF, 1), (INF, 0, -1), (-INF, 0, 1), (-INF, INF, 2), (1, 0, math.exp(-1) - 1)]
    for a, b, exact in [*cases, (1, 1, 0), (INF, INF, 0)]:
        assert_sound(run(float(a), float(b)), exact, within=0.02)


def test_integral_over_a_ball():
    estimate = jaxmc.integrate(lambda x: x @ x, jaxmc.Ball(4, 2), key=KEY, n=10_000)
    assert_sound(estimate, 2 * PI**2 * 2**6 / 6, within=0.01)


@pytest.mark.long
def test_a_ball_of_no_radius_is_empty_and_has_a_gradient():
    def run(radius):
        estimate = jaxmc.integrate(jnp.sum, jaxmc.Ball(1, radius, center=3), key=KEY, n=64)
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(run, has_aux=True))(0.0)
    assert estimate.ok and estimate.value == 0 and estimate.stderr == 0
    assert slope == approx(6)
    assert jaxmc.Ball(3, 0).volume == 0 and not jaxmc.Ball(3, 0).contains(jnp.full(3, 0.1))
    for mistake in (lambda: jaxmc.Ball(2, -1), lambda: jaxmc.Uniform(jaxmc.Ball(2, 0))):
        with pytest.raises(ValueError, match="`radius`"):
            mistake()


def test_rounding_never_puts_a_point_on_a_face():
    x = jaxmc.Uniform(jaxmc.Box(1000, 1001)).from_uniform(np.array([1e-7, 1 - 1e-7]))
    assert 1000 < x[0] and x[1] < 1001


def test_any_form_of_bounds():
    clean = jaxmc.Box(jnp.zeros(2), jnp.full(2, 2.0))
    for box in (jaxmc.Box(0, 2, dim=2), jaxmc.Box([0, 0], (2, 2)), jaxmc.Box(np.zeros(2, int), 2)):
        assert jax.tree.all(
            jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), box, clean)
        )
