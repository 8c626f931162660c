"""Time to a first printed answer, in new processes, beside vegas."""

import json
import os
import pathlib
import subprocess
import sys
import time

import numpy as np

ROUNDS = 3
N = 2**20


def jaxmc_calls():
    """Each process's calls, in order."""
    import jax
    import jax.numpy as jnp

    import jaxmc

    key, cube = jax.random.key(0), lambda dim: jaxmc.Box(0, 1, dim=dim)
    peak = lambda x: jnp.exp(-100 * ((x - 0.5) ** 2).sum())
    other = lambda x: 1 / (0.01 + ((x - 0.3) ** 2).sum())
    plain = lambda n=N, key=key, **options: jaxmc.integrate(peak, cube(4), key=key, n=n, **options)
    auto = lambda f=peak, key=key, **how: jaxmc.auto_integrate(f, cube(4), key=key, n=N, **how)

    alone = lambda name: jax.jit(lambda key: auto(key=key, methods=[name]))

    def tune():
        start = jaxmc.TruncatedExponential(1.0, cube(20))
        return jaxmc.tune(lambda x: x @ x < 1, cube(20), start, key=key).proposal.rate

    return [
        {
            "`integrate`": plain,
            "`integrate` again with another `n`": lambda: plain(10**6),
            "`integrate`, warm": plain,
        },
        {"`integrate` with Sobol points": lambda: plain(sampler=jaxmc.Sobol())},
        {
            "`auto_integrate`": auto,
            "`auto_integrate` again with another `f`": lambda: auto(other),
            "`auto_integrate`, warm": auto,
        },
        {"`tune` on the 20-ball": tune},
        {"`integrate` inside `jit`": lambda: jax.jit(lambda key: plain(key=key))(key)},
        {"`auto_integrate` inside `jit`": lambda: jax.jit(lambda key: auto(key=key))(key)},
        *(
            {f'The same with `methods=["{name}"]`': lambda name=name: alone(name)(key)}
            for name in ("Separable", "Curved")  # the latter is the slowest to compile
        ),
    ]


def numpy_peak(x):
    return np.exp(-100 * ((x - 0.5) ** 2).sum(axis=1))


def black_box_calls():
    import jax

    import jaxmc

    key, peak = jax.random.key(0), jaxmc.black_box(numpy_peak, vectorized=True)
    run = lambda: jaxmc.auto_integrate(peak, jaxmc.Box(0, 1, dim=4), key=key, n=N)
    return [{"`auto_integrate` of a vectorised `black_box`": run}]


def vegas_calls():
    import vegas

    def run():
        peak = vegas.lbatchintegrand(numpy_peak)
        integrator = vegas.Integrator([[0, 1]] * 4)
        integrator(peak, nitn=10, neval=int(0.03 * N))
        return integrator(peak, nitn=10, neval=int(0.07 * N))

    return [{"vegas": run}]


def measure(library, number):
    """In the new process. Importing is not timed."""
    libraries = {"jaxmc": jaxmc_calls, "black box": black_box_calls, "vegas": vegas_calls}
    groups, times = libraries[library](), {}
    for name, call in groups[number].items():
        for _ in range(5 if "warm" in name else 1):
            start = time.perf_counter()
            print(call(), file=sys.stderr)
            times[name] = min(times.get(name, float("inf")), time.perf_counter() - start)
    print(json.dumps(times))


def in_new_process(library, number, source):
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", __file__, library, str(number)]
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


def main():
    from experiments.common import header, machine, row

    root, best = pathlib.Path(__file__).parents[2], {}
    processes = [("jaxmc", number) for number in range(len(jaxmc_calls()))]
    for process in [*processes, ("black box", 0), ("vegas", 0)] * ROUNDS:
        times = in_new_process(*process, root)
        best |= {name: min(best.get(name, seconds), seconds) for name, seconds in times.items()}
    print(machine())
    header("Call", "Seconds", "Times vegas's")
    for name, seconds in best.items():
        row(name, f"{seconds:.3g}", f"{seconds / best['vegas']:.1f}")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
