import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._core.linalg import inverse_lower
from tests.helpers import KEY, approx


def unbatched_routines(function, argument):
    """Two batches at once can deadlock JAX's thread pool, so this reads the program."""
    program = jax.jit(function).lower(argument).as_text()
    calls = re.findall(r"custom_call @lapack_.(\w+)_ffi.* : \(tensor<((?:\d+x)+)", program)
    assert {shape.count("x") for _, shape in calls} == {2}
    return {name for name, _ in calls}


@pytest.mark.long
def test_a_cpu_is_never_given_a_batch_of_matrices():
    cube, controls = jaxmc.Box(0, 1, dim=3), [jaxmc.Control(jnp.sum, 1.5)]
    normal = jaxmc.MultivariateNormal(np.zeros(3), np.eye(3))

    def estimates(scale):
        f = lambda x: jnp.exp(-scale * x @ x)
        scaled = jax.tree.map(lambda leaf: scale * leaf, normal)
        adapted = jaxmc.auto_integrate(f, cube, key=KEY, n=2**18, controls=controls)
        return adapted.value, scaled.log_prob(jnp.ones(3))

    routines = unbatched_routines(jax.vmap(estimates), jnp.ones(5))
    assert routines >= {"getrf", "potrf", "trsm", "syevd", "gesdd"}


def matrix(x, k):
    return k * jnp.eye(len(x)) + jnp.outer(x, x)


def factorising(x, k):
    linalg, a = jnp.linalg, matrix(x, k)
    in_loop = jax.lax.fori_loop(0, 2, lambda _, b: linalg.solve(a, b), x)
    spectra = linalg.eigvalsh(a) + linalg.svd(a, compute_uv=False) + linalg.qr(a)[1][0]
    return (in_loop + spectra + linalg.cholesky(a)[0]).sum() + linalg.slogdet(a)[1]


def printing(x, k):
    jax.debug.callback(lambda: None)
    return jnp.linalg.solve(matrix(x, k), x).sum()


implicit = jax.custom_jvp(lambda x, k: x * k)
implicit.defjvps(*[lambda dot, _, x, k: jnp.linalg.solve(matrix(x, k), dot * x)] * 2)


@pytest.mark.short("one pass")
@pytest.mark.parametrize(
    "f, n",
    [(factorising, 256), (printing, 2**16), (lambda x, k: implicit(x, k).sum(), 2**16)],
    ids=["one pass", "with effects", "only in a rule"],
)
def test_nor_does_a_users_function_give_it_one(f, n):
    value = lambda k: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=3), key=KEY, n=n, args=(k,)).value
    assert "getrf" in unbatched_routines(jax.vmap(jax.value_and_grad(value)), jnp.ones(2))


HANG = """
import jax, jax.numpy as jnp, jaxmc
A = lambda x, k: k * jnp.eye(8) + jnp.outer(x, x)
f = lambda x: jnp.linalg.solve(A(x, 1), x)[0] + jnp.linalg.slogdet(A(x, 2))[1]
same = lambda x: x[0] / (1 + x @ x) + 8 * jnp.log(2) + jnp.log1p(x @ x / 2)
run = lambda f: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=8), key=jax.random.key(0), n=2**16).value
print(run(f), jax.jit(run, static_argnums=0)(f), run(same))
"""


@pytest.mark.long
def test_two_factorisations_at_each_point_finish():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", HANG], env=environment, timeout=300)
    outside, inside, closed_form = map(float, printed.split())
    assert [outside, inside] == approx([closed_form] * 2, rel=1e-5)


@pytest.mark.long
def test_the_inverse_of_a_triangle_has_the_right_derivatives():
    triangles = np.tril(np.random.default_rng(0).uniform(1, 2, (4, 3, 3))).astype(np.float32)
    total = lambda invert: lambda batch: (jax.vmap(invert)(batch) ** 3).sum()
    ours, usual = total(inverse_lower), total(lambda a: jnp.linalg.inv(jnp.tril(a)))
    for derivative in (jax.grad, jax.hessian):
        found, expected = (jax.jit(derivative(f))(triangles) for f in (ours, usual))
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
