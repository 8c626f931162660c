"""Compile jaxmc for an A100 or a TPU v5e, print the estimates, and exit with 1 past a limit."""

import argparse
import sys
import time
from functools import partial
from unittest import mock

from .compilers import compile_for, devices  # isort: skip  # it sets what JAX reads on import

import jax
from jax.sharding import Mesh

import jaxmc._core.compile
from experiments.common import header, row

from . import programs
from .cost import cost_of
from .programs import N

KEY, GIB = jax.random.key(0), 2**30
# TPU cycles over the hand-written loop's, above 8 dimensions and up to 8.
MOST_CYCLES = {"Plain": (1.5, 2.5), "Sobol": (1.5, 2.5), "Exponential": (2.5, 3.5)}
MOST_EXCHANGED = N / 1000  # numbers, so that no chunk of points or values can be among them


def most_bytes(name, dim):
    """That a GPU moves for each point."""
    return {"Plain": 64, "Sobol": 64, "Exponential": 64 + 12 * dim}.get(name, 3 * (64 + 12 * dim))


def measured(target, program, *args, mesh=None):
    start = time.process_time()
    compiled = compile_for(target, program, *args, mesh=mesh)
    seconds = time.process_time() - start
    return cost_of(compiled), compiled.memory_analysis().temp_size_in_bytes, seconds


def report(target, name, cost, memory, seconds, /, **limits):
    """Print a row, and return the number of limits that do not hold."""
    work = f"{cost.cycles / N:.2f}" if target == "v5e" else f"{cost.traffic / N:.0f}"
    broken = [limit for limit, holds in limits.items() if not holds]
    verdict = "FAILED: " + ", ".join(broken) if broken else ""
    row(name, work, f"{cost.launches:,.0f}", f"{memory / 2**20:.0f}", f"{seconds:.0f}", verdict)
    return len(broken)


def heading(target, title):
    work = "Cycles a point" if target == "v5e" else "Bytes a point"
    header(f"{target}: {title}", work, "Launches", "Temporary MiB", "CPU seconds to compile", "")


def against_hand(target, dim, names):
    heading(target, f"d = {dim}")
    hand, *others = measured(target, partial(programs.by_hand, dim), KEY)
    yield report(target, "By hand", hand, *others)
    for name, program in programs.main_paths(dim).items():
        if names and name not in names:
            continue
        cost, memory, seconds = measured(target, program, KEY)
        limits = dict(memory=memory < GIB, loops=cost.open_loops + cost.branches_in_loops == 0)
        if target == "v5e":
            limits["cycles"] = cost.cycles <= MOST_CYCLES.get(name, (8, 8))[dim <= 8] * hand.cycles
            limits["gathers"] = cost.looked_up < N / 100
        else:
            limits["traffic"] = cost.traffic <= most_bytes(name, dim) * N
            limits["launches"] = cost.launches <= 3 * hand.launches
        yield report(target, name, cost, memory, seconds, **limits)


def each_compiles(target, title, named, mesh=None):
    heading(target, title)
    for name, program in named.items():
        cost, memory, seconds = measured(target, program, KEY, mesh=mesh)
        limits = dict(memory=memory < 2 * GIB)
        if mesh is not None and name != "`tune`":  # its search gathers values of f
            limits["exchanges"] = 0 < cost.exchanged < MOST_EXCHANGED
        if title == "parts":
            limits["gathers"] = cost.looked_up < N / 100
        yield report(target, name, cost, memory, seconds, **limits)


def eager_kernels(target, named):
    """Run each on the CPU as it would run on an accelerator, and compile what it launched."""
    header(f"{target}: outside jit", "Launches", "Kernels", "Temporary MiB", "CPU seconds", "")
    wrapper = jaxmc._core.compile._wrapper
    for name, program in named.items():
        launched, alive = [], []

        def recording(call, one_core, inline, launched=launched, alive=alive):
            alive += [leaf() for leaf in call.leaves if leaf]  # a call holds functions weakly
            jitted = wrapper(call, one_core, inline)
            if inline:
                return jitted
            launch = lambda *inputs: launched.append((call, inputs[-1])) or jitted(*inputs)
            launch.eval_shape = jitted.eval_shape
            return launch

        with (
            mock.patch("jaxmc.engine.devices.runs_on_cpu", lambda mesh: False),
            mock.patch("jaxmc._core.compile._wrapper", recording),
        ):
            program(KEY)
        kernels = {(call, *map(jax.typeof, arrays)): arrays for call, arrays in launched}
        of_arrays = lambda call: lambda inputs: call(inputs)[0]
        results = [measured(target, of_arrays(key[0]), arrays) for key, arrays in kernels.items()]
        memory, seconds = max(r[1] for r in results), sum(r[2] for r in results)
        verdict = "FAILED: memory" * (memory >= 2 * GIB)
        row(name, len(launched), len(kernels), f"{memory / 2**20:.0f}", f"{seconds:.0f}", verdict)
        yield bool(verdict)


def checks(target, short):
    mesh, shared = Mesh(devices(target), "points"), programs.on_mesh
    if short:
        yield from against_hand(target, 20, ["Plain", "Sobol", "Exponential", "Vegas"])
        yield from against_hand(target, 3, ["Histogram"])
        yield from each_compiles(target, "a mesh", {"A gradient": shared(mesh)["A gradient"]}, mesh)
        return
    uses = {"The README's example": programs.readme, "`auto_integrate`": programs.automatic}
    yield from each_compiles(target, "uses", uses | {"A gradient": programs.gradient})
    for dim in (3, 20, 30):
        yield from against_hand(target, dim, None)
    yield from each_compiles(target, "a mesh", shared(mesh), mesh)
    yield from eager_kernels(target, uses)
    yield from each_compiles(target, "parts", programs.parts())
    yield from each_compiles(target, "verbs", programs.verbs())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["a100", "v5e"])
    parser.add_argument("--short", action="store_true", help="check only the main paths")
    failures = sum(checks(**vars(parser.parse_args())))
    print(f"\n{failures} checks failed.")
    sys.exit(failures > 0)
