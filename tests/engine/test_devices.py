import math
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxmc
from tests.counting import Counted
from tests.helpers import KEY, approx, assert_sound

pytestmark = pytest.mark.device
CUBE = jaxmc.Box(0, 1, dim=3)
PEAK = (0.15 * math.sqrt(math.pi) * (math.erf(0.4 / 0.3) + math.erf(0.6 / 0.3))) ** 3


def peak(x, width=0.3):
    return jnp.exp(-((x - 0.4) ** 2).sum() / width**2)


def mesh_of(*shape, explicit=False):
    if len(jax.devices()) < np.prod(shape):
        pytest.skip("too few devices")
    names, devices = "abc"[: len(shape)], jax.devices()[: np.prod(shape)]
    if explicit:
        return jax.make_mesh(shape, tuple(names), devices=devices)
    return Mesh(np.reshape(devices, shape), tuple(names))


@pytest.mark.short("options0-shape0", "options2-shape2")
@pytest.mark.parametrize(
    "options, shape",
    [
        (dict(rtol=0.02), (3,)),
        (dict(sampler=jaxmc.Sobol()), (2, 4)),
        (dict(sampler=jaxmc.Stratified(), controls=[jaxmc.Control(jnp.sum, 1.5)]), (2,)),
        (dict(sampler=jaxmc.Lattice(periodize="sine")), (2,)),
        (dict(sampler=jaxmc.LatinHypercube()), (1,)),
    ],
)
def test_devices_and_chunks_change_only_rounding(options, shape):
    run = lambda **more: jaxmc.integrate(peak, CUBE, key=KEY, n=50_003, **options, **more)
    alone, shared = run(), run(mesh=mesh_of(*shape, explicit=len(shape) > 1), chunk_size=700)
    assert alone.n == shared.n and shared.ok
    assert shared.value == approx(alone.value, rel=2e-6)
    assert shared.stderr == approx(alone.stderr, rel=5e-3)
    assert shared.tail_index == approx(alone.tail_index, rel=1e-2)


@pytest.mark.long
def test_empty_arrays_on_a_mesh():
    """JAX 0.11 crashes if one reaches `shard_map`, as an operand, a constant or a residual."""
    empty, mesh = np.zeros(0, np.float32), mesh_of(3, explicit=True)
    f = lambda x, a, given: a * x @ x + (x[0] * empty).sum() + (a * given).sum()
    run = lambda a: jaxmc.integrate(f, CUBE, key=KEY, n=2**16, args=(a, empty), mesh=mesh)
    assert_sound(run(1.0), 1, within=0.01)
    assert jax.grad(lambda a: run(a).value)(1.0) == approx(run(1.0).value, rel=1e-5)


@pytest.mark.long
def test_a_gradient_on_a_mesh():
    def slope(mesh):
        value = lambda w: jaxmc.integrate(peak, CUBE, key=KEY, n=9999, args=(w,), mesh=mesh).value
        return jax.grad(value)(0.3)

    assert slope(mesh_of(3, explicit=True)) == approx(slope(None), rel=1e-5)


def test_tuning_on_a_mesh():
    def scale(mesh):
        start = jaxmc.TruncatedNormal(0.5, 0.5, CUBE)
        return jaxmc.tune(peak, CUBE, start, key=KEY, steps=20, n=1000, mesh=mesh).proposal.scale

    assert scale(mesh_of(3)) == approx(scale(None), rel=1e-3)


def assert_shared_out(counts, budget):
    assert sorted(counts) == [0, 1, 2, 3]
    assert budget / 16 < min(counts.values()) <= max(counts.values()) <= 1.2 * budget / 4


def test_every_device_does_its_share_of_adapting():
    mesh, counted = mesh_of(4), Counted(peak)
    auto = lambda key: jaxmc.auto_integrate(counted.f, CUBE, key=key, n=2**15, mesh=mesh)
    adapt = lambda key: jaxmc.adapt(counted.f, CUBE, key=key, n=2**13, mesh=mesh)
    vegas = jaxmc.Vegas(CUBE)
    tune = lambda key: jaxmc.tune(counted.f, CUBE, vegas, key=key, steps=2, n=2**11, mesh=mesh)
    for run, budget in ((adapt, 2**13), (tune, 11 * 2**11), (auto, 2**15)):
        result = run(KEY)
        assert result.ok
        assert_shared_out(counted.take(), budget)
    assert abs(result.value - PEAK) < 6 * result.stderr + 1e-5 * PEAK


@pytest.mark.long
@pytest.mark.parametrize("options", [dict(methods="Separable"), {}], ids=["one method", "all"])
def test_every_device_does_its_share_inside_jit(options):
    counted, how = Counted(peak), dict(n=2**15, mesh=mesh_of(4), **options)
    result = jax.jit(lambda key: jaxmc.auto_integrate(counted.f, CUBE, key=key, **how))(KEY)
    assert result.ok and abs(result.value - PEAK) < 6 * result.stderr + 1e-5 * PEAK
    assert_shared_out(counted.take(), 2**15)


PROCESS = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate",
                           coordinator_bind_address=sys.argv[1])
import jaxmc
from tests.counting import Counted
mesh = jax.make_mesh((4,), ("a",))
key = jax.random.key(0)
estimate = jaxmc.integrate(lambda x: x * x, jaxmc.Box(0, 1), key=key, n=99_999, mesh=mesh)
counted = Counted(lambda x: jax.numpy.exp(x.sum()))
cube = jaxmc.Box(0, 1, dim=3)
auto = jaxmc.auto_integrate(counted.f, cube, key=key, n=2**15, mesh=mesh)
counted.take()
jaxmc.adapt(counted.f, cube, key=key, n=2**13, mesh=mesh)
print("result", float(estimate.value), estimate.n, bool(estimate.ok), float(auto.value),
      *counted.take().values())
"""


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", PROCESS, address]
    processes = [
        subprocess.Popen([*command, i], env=environment, stdout=subprocess.PIPE, text=True)
        for i in "01"
    ]
    try:
        alone = jaxmc.integrate(lambda x: x * x, jaxmc.Box(0, 1), key=KEY, n=99_999)
        for process in processes:
            printed = process.communicate(timeout=300)[0].split("result")[1].splitlines()[0]
            value, n, ok, auto, *counts = printed.split()
            assert float(auto) == approx((math.e - 1) ** 3, rel=1e-4)
            assert len(counts) == 2 and all(2**13 / 16 < int(c) <= 1.2 * 2**13 / 4 for c in counts)
            assert (float(value), int(n), ok) == (approx(alone.value, rel=2e-6), 99_999, "True")
    finally:
        for process in processes:
            process.kill()


def test_progress_shows_under_jit(capsys):
    run = jax.jit(lambda key: jaxmc.integrate(peak, CUBE, key=key, n=10**6, progress=True))
    assert run(KEY).ok
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


@pytest.mark.long
def test_one_bar_for_a_batch_that_stops_at_different_times(capsys):
    run = lambda rtol: jaxmc.integrate(peak, CUBE, key=KEY, n=10**5, rtol=rtol, progress=True)
    assert jax.jit(jax.vmap(run))(jnp.array([0.1, 0.02])).ok.all()
    jax.effects_barrier()
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.long
def test_inside_a_users_shard_map():
    run = lambda width: (
        jaxmc.integrate(peak, CUBE, key=KEY, n=50_000, rtol=0.03, args=(width,)).value
    )
    spec = jax.sharding.PartitionSpec("a")
    each = jax.shard_map(lambda w: run(w[0])[None], mesh=mesh_of(2), in_specs=spec, out_specs=spec)
    total = lambda widths: ((values := each(widths)).sum(), values)
    slopes, values = jax.jit(jax.grad(total, has_aux=True))(jnp.array([0.3, 0.5]))
    assert values == approx([run(0.3), run(0.5)], rel=1e-5)
    assert slopes[0] == approx((run(0.301) - run(0.299)) / 0.002, rel=0.01)


@pytest.mark.short("256")
@pytest.mark.parametrize("chunk_size", [None, 256])
def test_a_data_parallel_gradient_in_a_users_shard_map(chunk_size):
    """The weights are on every device, and the rows are shared out."""
    f = lambda x, w, row: jnp.linalg.solve(jnp.diag(1 + w * w), x * row).sum()

    def loss(w, rows):
        how = dict(key=KEY, n=1024, chunk_size=chunk_size)
        return jax.vmap(lambda row: jaxmc.integrate(f, CUBE, args=(w, row), **how).value)(rows)

    specs = dict(in_specs=(jax.P(), jax.P("a")), out_specs=jax.P("a"))
    shared = jax.shard_map(loss, mesh=mesh_of(2), **specs)
    w, rows = jnp.array([1.0, 2, 3]), jnp.arange(12.0).reshape(4, 3)
    slopes = jax.jit(jax.grad(lambda w: shared(w, rows).sum()))(w)
    means = jaxmc.integrate(lambda x: x, CUBE, key=KEY, n=1024).value
    assert slopes.tolist() == approx(-2 * w / (1 + w * w) ** 2 * means * rows.sum(0), rel=1e-4)


def decay(rate):
    """Its integral is (1 - exp(-rate)) / rate, or the mean of that over a vector of rates."""
    f = lambda x: jnp.exp(-rate * x).mean()
    return jaxmc.integrate(f, jaxmc.Box(0, 1), key=KEY, n=4096, sampler=jaxmc.Sobol()).value


def test_arrays_and_batches_on_an_explicit_axis():
    rates = np.linspace(0.5, 2, 4, dtype=np.float32)
    exact = -np.expm1(-rates) / rates
    with jax.set_mesh(jax.make_mesh((min(2, jax.device_count()),), ("batch",))):
        spread = jax.device_put(rates, jax.P("batch"))
        assert decay(spread) == approx(exact.mean(), rel=1e-4)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(decay)))(spread)
    assert values.tolist() == approx(exact, rel=1e-4)
    assert slopes.tolist() == approx((np.exp(-rates) - exact) / rates, rel=1e-3)


def test_a_batch_that_is_empty_or_of_any_size():
    batch, rates = jax.jit(jax.vmap(decay)), np.array([0.5, 1, 2], np.float32)
    assert jax.eval_shape(batch, rates[:0]).shape == (0,)
    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), np.float32)
    values = jax.export.export(batch)(any_size).call(rates)
    assert values.tolist() == approx(-np.expm1(-rates) / rates, rel=1e-4)
