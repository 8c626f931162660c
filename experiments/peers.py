"""`auto_integrate` beside the best of five peers, with the same defaults for every problem.

The peers' errors are read from rivals.json, which `python -m experiments.rivals` writes.
"""

import argparse
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments.common import header, machine, row
from experiments.integrals import GROUPS, KINDS, PROBLEMS
from experiments.rivals import N, load, rmse, run_vegas

FLOOR = 1e-12  # a smaller error counts as this in a gain


def runner(problem):
    """A function from a seed and any options to jaxmc's estimate."""
    over = jaxmc.Box(problem.lower, problem.upper, dim=problem.dim)
    if problem.gaussian:
        over = jaxmc.Normal(np.zeros(problem.dim), 1)
    f = lambda x: problem.f(jnp, x)
    return lambda seed, **how: jaxmc.auto_integrate(f, over, key=jax.random.key(seed), n=N, **how)


def accuracy(problems, seeds):
    stored = load()
    if missing := " ".join(p.name for p in problems if p.name not in stored):
        raise SystemExit(f"Measure the peers first: python -m experiments.rivals --only {missing}")
    print(f"{machine()}. Relative RMSE over {seeds} seeds of {N:,} evaluations.")
    header("Problem", "jaxmc", "ok", "ok but wrong", "Best peer", "Its RMSE", "Gain")
    gains, all_ok, all_wrong = {}, 0, 0
    for problem in problems:
        runs = list(map(runner(problem), range(seeds)))
        error, ok = rmse(problem, [run.value for run in runs]), [run for run in runs if run.ok]
        wrong = sum(
            not float(low) <= problem.exact <= float(high)
            for low, high in (run.interval(0.999) for run in ok)
        )
        peer, theirs = min(stored[problem.name]["rmse"].items(), key=lambda item: item[1])
        gains[problem.name] = gain = max(theirs, FLOOR) / max(error, FLOOR)
        all_ok, all_wrong = all_ok + len(ok), all_wrong + wrong
        row(problem.name, f"{error:.1e}", len(ok), wrong, peer, f"{theirs:.1e}", f"{gain:.3g}")
    worse, total = [name for name, gain in gains.items() if gain < 1 / 3], len(problems) * seeds
    print(f"\nGain on the best peer: geometric mean {stats.gmean(list(gains.values())):.3g}.")
    print(f"More than 3 times worse: {len(worse)} of {len(problems)}", *worse, sep=", ", end=".\n")
    print(f"ok: {all_ok / total:.1%}. ok and outside the 99.9% interval: {all_wrong / total:.1%}.")


def timed(run, seeds):
    """The first call's time, and the median of the rest, of which there is at least one."""
    times = []
    for seed in range(max(seeds, 2)):
        start = time.perf_counter()
        jax.block_until_ready(run(seed))
        times.append(time.perf_counter() - start)
    return times[0], np.median(times[1:])


def pace(problems, seeds):
    print(f"{machine()}. Seconds for {N:,} evaluations.")
    header("Problem", "First (s)", "Warm (s)", "vegas (s)", "Speed over vegas's")
    ratios = []
    for problem in problems:
        first, warm = timed(runner(problem), seeds)
        _, theirs = timed(partial(run_vegas, problem), seeds)
        ratios.append(theirs / warm)
        row(problem.name, f"{first:.0f}", f"{warm:.2f}", f"{theirs:.2f}", f"{ratios[-1]:.2f}")
    print(f"\nWarm speed over vegas's: geometric mean {stats.gmean(ratios):.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    which = parser.add_mutually_exclusive_group()
    for name, problems in GROUPS.items():
        text = f"{len(problems)} problems" + ", which are held out" * problems[0].held_out
        which.add_argument(f"--{name}", action="store_const", const=problems, dest="set", help=text)
    which.add_argument("--kind", choices=KINDS, help="the problems of one kind")
    which.add_argument("--only", nargs="+", metavar="NAME", help="these problems, from any file")
    parser.add_argument("--float32", action="store_true", help="jaxmc in float32, peers in float64")
    parser.add_argument("--pace", action="store_true", help="time jaxmc and vegas instead")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    problems = options.set or KINDS.get(options.kind, GROUPS["main"])
    if options.only:
        if unknown := [name for name in options.only if name not in PROBLEMS]:
            parser.error(f"no such problem: {', '.join(unknown)}")
        problems = [PROBLEMS[name] for name in options.only]
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore")
    (pace if options.pace else accuracy)(problems, options.seeds)


if __name__ == "__main__":
    main()
