"""What can be read from programs for accelerators. They are lowered, and run only on a CPU."""

import dataclasses
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._threefry import to_unit
from tests.helpers import KEY, approx

CUBE = jaxmc.Box(0, 1, dim=3)
MATRIX = np.arange(9, dtype=np.float32).reshape(3, 3) / 9


def peak(x, width=0.3):
    return jnp.exp(-((x - 0.4) ** 2).sum() / width**2)


def lowered(function, *platforms):
    leaves = jax.jit(lambda key: jax.tree.leaves(function(key)))
    return re.sub(r"loc\(.*", "", jax.export.export(leaves, platforms=platforms)(KEY).mlir_module())


def largest_array(program):
    shapes = re.findall(r"tensor<((?:\d+x)+)f32>", program)
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


def in_loops(program, *operations):
    """How many such operations run inside a loop that makes points, through calls too."""
    functions = dict(re.findall(r"func\.func \w+ @([\w.]+)(.*?)\n  }", program, re.S))

    def count(text, operation):
        called = re.findall(r"call @([\w.]+)", text)
        return text.count(operation) + sum(count(functions[name], operation) for name in called)

    loops = re.findall(r"\n( +)\S[^\n]*stablehlo\.while.*?\n\1} do {(.*?)\n\1}", program, re.S)
    loops = [body for _, body in loops if count(body, "stablehlo.shift_left")]
    assert loops
    return sum(count(body, operation) for body in loops for operation in operations)


def branches_in_loops(program):
    return in_loops(program, "stablehlo.case", "stablehlo.if")


def every_estimator(key):
    normal = jaxmc.MultivariateNormal(np.zeros(3), np.eye(3))
    controls = [jaxmc.Control(jnp.sum, 1.5)]
    samplers = (jaxmc.Antithetic(), jaxmc.Stratified(allocation="optimal"), jaxmc.LatinHypercube())
    start = jaxmc.TruncatedExponential(1, CUBE)
    return (
        [jaxmc.integrate(peak, CUBE, key=key, n=10**5, sampler=s) for s in samplers],
        jaxmc.integrate(
            peak, CUBE, key=key, n=5e9, controls=controls, covariance=True, rtol=1e-3
        ).interval(),
        jaxmc.expectation(peak, jaxmc.Unnormalized(peak), key=key, n=10**5, proposal=normal),
        jaxmc.hit_or_miss(peak, CUBE, height=1, key=key, n=10**5),
        jaxmc.rejection_sample(peak, CUBE, key=key, n=100),
        jaxmc.tune(peak, CUBE, start, key=key).proposal.rate,
        jaxmc.auto_integrate(peak, CUBE, key=key, n=2**17),
    )


def test_lowers_for_gpu_and_tpu():
    program = lowered(every_estimator, "cuda", "tpu")
    assert "callback" not in program
    # Attributes list dimensions in 64 bits, and shapes are computed in them. Data must not be.
    assert not re.search(r"f64>|[0-9]xui64>|tensor<ui64>", program)
    assert not re.search(r"%\w+ = stablehlo\.(?!constant).*-> tensor<\S*i64>", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "options", [{}, dict(rtol=1e-6), dict(sampler=jaxmc.Sobol()), dict(sampler=jaxmc.Lattice())]
)
def test_an_export_has_wide_chunks_and_no_branch_among_them(platform, options):
    program = lowered(lambda k: jaxmc.integrate(peak, CUBE, key=k, n=2**30, **options), platform)
    assert largest_array(program) >= 2**22
    assert branches_in_loops(program) == 0
    assert in_loops(program, "stablehlo.sort", "stablehlo.scatter") == 0
    if "rtol" not in options:  # a check of the tolerance reads the tail
        assert "top_k" in program.replace("topk", "top_k")
        assert in_loops(program, "top_k", "topk") == 0


def test_a_cpu_keeps_its_narrow_chunks_and_its_branches():
    program = lowered(lambda key: jaxmc.integrate(peak, CUBE, key=key, n=2**30), "cpu")
    assert largest_array(program) < 2**20 and branches_in_loops(program) > 0


def test_nor_does_a_gradient_branch():
    value = lambda width, key: jaxmc.integrate(peak, CUBE, key=key, n=2**30, args=(width,)).value
    assert branches_in_loops(lowered(lambda key: jax.grad(value)(0.3, key), "cuda")) == 0


def test_nor_does_an_adapted_proposal_with_its_surrogate():
    f, cube = lambda x: jnp.abs(4 * x - 2).prod(), jaxmc.Box(0, 1, dim=6)
    tuned = jaxmc.adapt(f, cube, key=KEY, n=2**15)
    options = dict(n=2**30, proposal=tuned.proposal, sampler=tuned.sampler)
    program = lowered(lambda key: jaxmc.integrate(f, cube, key=key, **options), "cuda")
    assert tuned.proposal.surrogate.helps and branches_in_loops(program) == 0


def chunk_loops(program):
    """The bodies of the innermost loops that call `marked`, with the functions that they call."""
    functions = dict(re.findall(r"func\.func \w+ @([\w.]+)(.*?)\n  }", program, re.S))
    calls = lambda text: re.findall(r"call @([\w.]+)", text)
    whole = lambda text: text + "".join(whole(functions[name]) for name in calls(text))
    pattern = r"(?=\n( +)\S[^\n]*stablehlo\.while.*?\n\1} do {(.*?)\n\1})"
    bodies = (whole(body) for _, body in re.findall(pattern, program, re.S))
    return [body for body in bodies if "cbrt" in body and "stablehlo.while" not in body]


def marked(x, width=0.3):
    return jnp.cbrt(peak(x, width))


@pytest.mark.parametrize("transform", [lambda value: value, jax.grad], ids=["value", "gradient"])
def test_a_map_that_is_chosen_at_run_time_is_picked_before_the_chunk_loop(transform):
    tuned = jaxmc.adapt(peak, CUBE, key=KEY, n=2**15)

    def run(key):
        chosen = jax.random.randint(key, (), 0, len(tuned.proposal.methods))
        proposal = dataclasses.replace(tuned.proposal, on_lattice=chosen)
        options = dict(key=key, n=2**30, proposal=proposal, sampler=proposal.sampler)
        return transform(lambda w: jaxmc.integrate(marked, CUBE, args=(w,), **options).value)(0.3)

    program = lowered(run, "cuda")
    loops = chunk_loops(program)
    assert "stablehlo.case" in program and max(map(largest_array, loops)) >= 2**22
    assert not any("stablehlo.case" in body or "stablehlo.if" in body for body in loops)


@pytest.mark.parametrize("draw", [jaxmc.rejection_sample, jaxmc.weighted_sample])
def test_samples_are_drawn_in_chunks_for_the_target_too(draw):
    def widest(platform):
        program = lowered(lambda key: draw(marked, CUBE, key=key, n=2**22, **options), platform)
        return max(map(largest_array, re.findall(r"stablehlo\.cbrt.*", program)))

    options = dict(proposal=jaxmc.Uniform(CUBE)) if draw is jaxmc.weighted_sample else {}
    assert widest("cuda") >= 2**22 and widest("cpu") <= 2**14


def test_a_tolerance_keeps_the_chunk_that_was_asked_for():
    estimate = jaxmc.integrate(peak, CUBE, key=KEY, n=2**20, rtol=0.5, chunk_size=2**16)
    assert estimate.n == 2**16


class Mutable:
    def __call__(self, x):
        return (MATRIX @ x)[0]


@pytest.mark.parametrize("f", [lambda x: (MATRIX @ x)[0], Mutable()])
def test_a_users_products_are_exact_unless_they_say_otherwise(f):
    def of_the_matrix():
        program = lowered(lambda key: jaxmc.integrate(f, CUBE, key=key, n=1000), "cuda")
        return "".join(re.findall(r"dot_general.*tensor<3x3xf32>.*", program))

    assert "HIGHEST" in of_the_matrix() and "DEFAULT" not in of_the_matrix()
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in of_the_matrix()


@pytest.mark.optimised
def test_uniform_numbers_survive_reassociation():
    """XLA folds (v - a) - b into v - (a + b), which rounds the ends to 0 and 1."""
    from_middle = jax.jit(lambda bits: to_unit(bits) - 0.5)
    ends = from_middle(np.array([0, 2**32 - 1], np.uint32))
    assert ends.tolist() == [2**-24 - 0.5, 0.5 - 2**-24]


@pytest.fixture
def as_accelerator(monkeypatch):
    """Take every branch that is meant for a GPU or TPU."""
    monkeypatch.setattr("jax.lax.platform_dependent", lambda cpu, default: default())
    monkeypatch.setattr("jaxmc.engine.devices.runs_on_cpu", lambda mesh: False)
    monkeypatch.setattr("jaxmc._compile._wrappers", {})


@pytest.mark.parametrize("transform", [lambda run: run, jax.jit])
@pytest.mark.parametrize(
    "options", [{}, dict(rtol=0.01), dict(sampler=jaxmc.Sobol()), dict(sampler=jaxmc.Antithetic())]
)
def test_the_accelerators_branches_agree_with_the_cpus(request, transform, options):
    run = lambda **more: transform(
        lambda key: jaxmc.integrate(peak, CUBE, key=key, n=70_001, **options, **more)
    )(KEY)
    on_cpu = run()
    request.getfixturevalue("as_accelerator")
    other = run(chunk_size=4096)
    assert other.ok and other.n == on_cpu.n
    assert other.value == approx(on_cpu.value, rel=2e-6)
    assert other.stderr == approx(on_cpu.stderr, rel=5e-3)


@pytest.mark.usefixtures("as_accelerator")
def test_the_accelerators_branches_differentiate_and_find_nan():
    power = lambda p, key: jaxmc.integrate(
        lambda x: x**p, jaxmc.Box(0, 1), key=key, n=2**16, chunk_size=2**12, sampler=jaxmc.Sobol()
    )
    assert jax.grad(lambda p: power(p, KEY).value)(2.0) == approx(-1 / 9, rel=1e-4)
    root = lambda key: jaxmc.integrate(jnp.sqrt, jaxmc.Box(-0.1, 1), key=key, n=2**16)
    assert jax.jit(root)(KEY).status == jaxmc.Status.non_finite


def test_chunks_that_are_drawn_ahead_give_the_same_value_and_gradient(request):
    proposal = jaxmc.adapt(peak, CUBE, key=KEY, n=2**10).proposal
    two = tuple(m for m in proposal.methods if type(m).__name__ in ("Plain", "Widened"))
    proposal = dataclasses.replace(proposal, methods=two, chosen=np.int32(1))

    def value(width, proposal):
        options = dict(key=KEY, n=50_000, chunk_size=4096, args=(width,), proposal=proposal)
        return jaxmc.integrate(peak, CUBE, **options).value

    on_cpu = jax.value_and_grad(value)(0.3, proposal)
    request.getfixturevalue("as_accelerator")
    assert jax.jit(jax.value_and_grad(value))(0.3, proposal) == approx(on_cpu, rel=1e-5)
