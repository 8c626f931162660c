import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc._core.linalg import inverse_lower
from tests.helpers import KEY


def test_a_cpu_is_never_given_a_batch_of_matrices():
    """Two batches at once can deadlock JAX's thread pool, so this reads the program."""
    cube, controls = jaxmc.Box(0, 1, dim=3), [jaxmc.Control(jnp.sum, 1.5)]
    normal = jaxmc.MultivariateNormal(np.zeros(3), np.eye(3))

    def estimates(scale):
        f = lambda x: jnp.exp(-scale * x @ x)
        scaled = jax.tree.map(lambda leaf: scale * leaf, normal)
        adapted = jaxmc.auto_integrate(f, cube, key=KEY, n=2**18, controls=controls)
        return adapted.value, scaled.log_prob(jnp.ones(3))

    program = jax.jit(jax.vmap(estimates)).lower(jnp.ones(5)).as_text()
    calls = re.findall(r"custom_call @lapack_.(\w+)_ffi.* : \(tensor<((?:\d+x)+)", program)
    assert {name for name, _ in calls} >= {"getrf", "potrf", "trsm", "syevd", "gesdd"}
    assert {shape.count("x") for _, shape in calls} == {2}


def test_the_inverse_of_a_triangle_has_the_right_derivatives():
    triangles = np.tril(np.random.default_rng(0).uniform(1, 2, (4, 3, 3))).astype(np.float32)
    total = lambda invert: lambda batch: (jax.vmap(invert)(batch) ** 3).sum()
    ours, usual = total(inverse_lower), total(lambda a: jnp.linalg.inv(jnp.tril(a)))
    for derivative in (jax.grad, jax.hessian):
        found, expected = (jax.jit(derivative(f))(triangles) for f in (ours, usual))
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
