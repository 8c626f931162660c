"""What an accelerator would be given. `jax.export` shows that with no device and no compiler."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.benchmarks.compile_check import programs
from tests.helpers import KEY

CUBE = jaxmc.Box(0, 1, dim=3)
MATRIX = np.arange(25, dtype=np.float32).reshape(5, 5) / 25
MANY = 2**18  # points: fewer than a chunk of these programs has, and more than a search keeps
PROGRAMS = {
    **programs.main_paths(3),
    **programs.verbs(),
    **programs.parts(),
    "`tune`": programs.readme,
    "`auto_integrate`": programs.automatic,
    "A gradient": programs.gradient,
}


def lowered(function, platform):
    leaves = jax.jit(lambda key: jax.tree.leaves(function(key)))
    return re.sub(
        r"loc\(.*", "", jax.export.export(leaves, platforms=[platform])(KEY).mlir_module()
    )


def most_indices(program, operation):
    """The places that the largest gather or scatter visits."""
    operands = rf'"stablehlo\.{operation}".*? : \(tensor<[^>]*>, tensor<((?:\d+x)*)'
    shapes = re.findall(operands, program, re.DOTALL)
    return max((math.prod(map(int, shape.split("x")[:-1])) for shape in shapes), default=0)


def gammainc_gathers():
    """JAX's own does, from release 0.12."""
    of_many = lambda key: jax.scipy.special.gammainc(*jax.random.uniform(key, (2, MANY)))
    return most_indices(lowered(of_many, "tpu"), "gather") >= MANY


@pytest.mark.short(
    "Sobol",
    "`rejection_sample`",
    "`tune` with a `Vegas`",
    "`refit`",
    "`empirical_cdf`",
    "`Ball`",
    "`Hemisphere`",
    "`auto_integrate`",
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_what_would_stall_a_tpu(name):
    program = lowered(PROGRAMS[name], "tpu")
    assert not re.search(r"callback|stablehlo\.(send|recv)", program)
    # Attributes list dimensions in 64 bits, and shapes are computed in them. Data must not be.
    assert not re.search(r"f64>|[0-9]xui64>|tensor<ui64>", program)
    assert not re.search(r"%\w+ = stablehlo\.(?!constant).*-> tensor<\S*i64>", program)
    assert all("HIGHEST, HIGHEST" in line for line in re.findall(r"\.dot_general.*", program))
    assert most_indices(program, "gather") < MANY or (name == "`Gamma`" and gammainc_gathers())
    # Only a scatter can close the gaps between accepted points.
    assert (most_indices(program, "scatter") >= MANY) == (name == "`rejection_sample`")


def test_a_users_own_gather_is_seen():
    table = jnp.arange(1000.0)
    f = lambda x: table[(1000 * x[0]).astype(np.int32)]
    assert (
        most_indices(lowered(functools.partial(programs.integral, CUBE, f=f), "tpu"), "gather")
        >= MANY
    )


@pytest.mark.long
def test_tuning_a_vegas_map_scatters_nothing_on_a_gpu():
    assert most_indices(lowered(PROGRAMS["`tune` with a `Vegas`"], "cuda"), "scatter") < MANY


def precisions(function):
    """Those of the products with `MATRIX`."""
    products = re.findall(r"dot_general.*tensor<5x5xf32>.*", lowered(function, "cuda"))
    return {"HIGHEST" in product for product in products}


class Mutable:
    def __call__(self, x):
        return (MATRIX @ x)[0]


@pytest.mark.short("<lambda>")
@pytest.mark.parametrize("f", [lambda x: (MATRIX @ x)[0], Mutable()])
def test_a_users_products_are_exact_unless_they_say_otherwise(f):
    run = lambda key: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=5), key=key, n=1000)
    assert precisions(run) == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(run) == {False}


backward = jax.custom_vjp(jnp.sin)
backward.defvjp(lambda a: (jnp.sin(a), MATRIX @ a), lambda kept, bar: (MATRIX @ (bar * kept),))
forward = jax.custom_jvp(jnp.sin)
forward.defjvps(lambda dot, _, a: MATRIX @ (dot * (MATRIX @ a)))


@pytest.mark.short("1000-False", "1000-True")
@pytest.mark.parametrize("n, prints", [(1000, False), (2**20, False), (1000, True)])
def test_so_are_those_in_the_rules_of_custom_derivatives(n, prints):
    def f(x, a):
        if prints:
            jax.debug.print("evaluating")
        return (backward(a * x) + forward(a * x)).sum()

    value = lambda a: jaxmc.integrate(f, jaxmc.Box(0, 1, dim=5), key=KEY, n=n, args=(a,)).value
    program = jax.jit(jax.grad(value)).lower(1.0).as_text()
    products = re.findall(r"dot_general.*tensor<5x5xf32>.*", program)
    assert len(products) >= 4 and all("HIGHEST" in product for product in products)
