"""Time to a first printed answer, in new processes, beside vegas and past releases."""

import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time

import numpy as np

ROUNDS = 2
N = 2**20
RELEASES = ("d395043", "7664a77")
TUNE = "`tune` on the 26-ball"


def jaxmc_calls():
    """Each process's calls, in order."""
    import jax
    import jax.numpy as jnp

    import jaxmc

    key, cube = jax.random.key(0), lambda dim: jaxmc.Box(0, 1, dim=dim)
    peak = lambda x, rate=100.0: jnp.exp(-rate * ((x - 0.5) ** 2).sum())
    other = lambda x: 1 / (0.01 + ((x - 0.3) ** 2).sum())
    plain = lambda n=N, key=key, **options: jaxmc.integrate(peak, cube(4), key=key, n=n, **options)
    auto = lambda f=peak, key=key, **how: jaxmc.auto_integrate(f, cube(4), key=key, n=N, **how)

    alone = jax.jit(lambda key: auto(key=key, methods=["Separable"]))

    def tune():
        start = jaxmc.TruncatedExponential(1.0, cube(26))
        return jaxmc.tune(lambda x: x @ x < 1, cube(26), start, key=key).proposal.rate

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
        {TUNE: tune},
        {"`integrate` inside `jit`": lambda: jax.jit(lambda key: plain(key=key))(key)},
        {"`auto_integrate` inside `jit`": lambda: jax.jit(lambda key: auto(key=key))(key)},
        {'The same with `methods=["Separable"]`': lambda: alone(key)},
        {"`auto_integrate` under `grad`": lambda: jax.grad(lambda a: auto(args=(a,)).value)(100.0)},
    ]


def hand_calls(chunk=2**13):
    import jax
    import jax.numpy as jnp

    key = jax.random.key(0)

    @jax.jit
    def loop(key):
        def add(sums, key):
            w = jnp.exp(-100 * ((jax.random.uniform(key, (chunk, 4)) - 0.5) ** 2).sum(axis=1))
            return sums + jnp.stack([w.sum(), w @ w]), None

        mean, square = jax.lax.scan(add, jnp.zeros(2), jax.random.split(key, N // chunk))[0] / N
        return mean, jnp.sqrt((square - mean**2) / N)

    return [{"A chunked JAX loop by hand, with no diagnostics": lambda: loop(key)}]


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


LIBRARIES = {
    "jaxmc": jaxmc_calls,
    "black box": black_box_calls,
    "by hand": hand_calls,
    "vegas": vegas_calls,
}


def measure(library, number):
    """In the new process. Importing is not timed."""
    groups, times = LIBRARIES[library](), {}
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


def unpacked(root, commit, folder):
    archive = subprocess.check_output(["git", "-C", root, "archive", commit, "jaxmc"])
    (source := pathlib.Path(folder, commit)).mkdir()
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def main():
    from experiments.common import header, machine, row

    root, best = pathlib.Path(__file__).parents[2], {}
    with tempfile.TemporaryDirectory() as folder:
        sources = {"now": root} | {commit: unpacked(root, commit, folder) for commit in RELEASES}
        processes = [
            ("jaxmc", number, version)
            for number, calls in enumerate(jaxmc_calls())
            for version in sources
            if version != "7664a77" or TUNE in calls  # it had the quickest `tune`, and no `methods`
        ]
        processes += [(library, 0, "now") for library in LIBRARIES if library != "jaxmc"]
        for library, number, version in processes * ROUNDS:
            for name, seconds in in_new_process(library, number, sources[version]).items():
                times = best.setdefault(name, {})
                times[version] = min(times.get(version, seconds), seconds)
    print(machine())
    header("Call", "Seconds", *(f"Over {commit}'s" for commit in RELEASES))
    for name, times in best.items():
        ratios = (f"{times['now'] / times[c]:.2f}" if c in times else "" for c in RELEASES)
        row(name, f"{times['now']:.3g}", *ratios)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
