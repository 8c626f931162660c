"""Rare events by `auto_integrate`, from a `cut` and from its indicator, beside subset simulation.

That peer is OpenTURNS's. Its errors are stored in rare_events.json, which `--peer` writes anew.
"""

import argparse
import json
import math
import pathlib
import time
import warnings
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.common import header, machine, row
from experiments.integrals.limit_states import LIMIT_STATES
from experiments.rivals import rmse

N = 2**17
BLOCK = 10  # OpenTURNS is far less accurate with a whole level in one block
STORE = pathlib.Path(__file__).with_suffix(".json")


def run_subset_simulation(event, seed):
    """Each level is a tenth as likely. It is told how many there are, so that it can fill `N`."""
    import openturns as ot

    largest = lambda u: event.g(np, np.asarray(u)).reshape(len(u), -1).max(axis=1, keepdims=True)
    g = ot.PythonFunction(event.dim, 1, func_sample=largest)
    margin = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(event.dim)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0), 2.0, 0.1)
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(N // math.ceil(-math.log10(event.exact)) // BLOCK)
    ot.RandomGenerator.SetSeed(seed)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def measure_peer(seeds):
    stored = {}
    for name, event in LIMIT_STATES.items():
        start = time.perf_counter()
        error = rmse(event, [run_subset_simulation(event, seed) for seed in range(seeds)])
        seconds = round((time.perf_counter() - start) / seeds, 1)
        stored[name] = dict(
            rmse=float(f"{error:.2e}"), seconds=seconds, seeds=seeds, version=version("openturns")
        )
    lines = (f'"{name}": {json.dumps(entry)}' for name, entry in stored.items())
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def cells(event, f, seeds):
    over = jaxmc.Normal(np.zeros(event.dim), 1)
    runs = [jaxmc.auto_integrate(f, over, key=jax.random.key(seed), n=N) for seed in range(seeds)]
    ok = [run for run in runs if run.ok]
    wrong = sum(abs(run.value - event.exact) > 5 * run.stderr for run in ok)
    return (
        f"{rmse(event, [run.value for run in runs]):.1e}",
        f"{len(ok)}" + f" ({wrong} wrong)" * bool(wrong),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", action="store_true", help="measure OpenTURNS first")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if options.peer:
        measure_peer(options.seeds)
    stored = json.loads(STORE.read_text())
    print(f"{machine()}. Relative RMSE over {options.seeds} seeds of {N:,} evaluations.")
    header("Event", "Probability", "`cut`", "ok", "Its indicator", "ok", "OpenTURNS")
    for name, event in LIMIT_STATES.items():
        g = lambda u, event=event: event.g(jnp, u)
        both = jaxmc.cut(g), lambda u, g=g: (g(u) < 0).all()
        ours = [cell for f in both for cell in cells(event, f, options.seeds)]
        row(name, f"{event.exact:.0e}", *ours, f"{stored[name]['rmse']:.1e}")


if __name__ == "__main__":
    main()
