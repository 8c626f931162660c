"""`auto_integrate` beside the best of five peers, with the same defaults for every problem.

The peers' errors are read from rivals.json, which `python -m experiments.rivals` writes.
"""

import argparse
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments.common import header, machine, row, seconds
from experiments.integrals import GROUPS, KINDS, PROBLEMS
from experiments.rivals import POWERS, label, load, rmse, run_vegas

FLOOR = 1e-12  # a smaller error counts as this in a gain
ALLOWANCE = 0.02  # seconds of searching that nobody would notice


def runner(problem, n=2**20, verb=jaxmc.auto_integrate):
    """A function from a seed and any options to jaxmc's estimate."""
    over = jaxmc.Box(problem.lower, problem.upper, dim=problem.dim)
    if problem.gaussian:
        over = jaxmc.Normal(np.zeros(problem.dim), 1)
    f = lambda x: problem.f(jnp, x)
    return lambda seed, **how: verb(f, over, key=jax.random.key(seed), n=n, **how)


def on_plain_lattice(f, over, **how):
    verb = jaxmc.integrate if isinstance(over, jaxmc.Box) else jaxmc.expectation
    return verb(f, over, sampler=jaxmc.Lattice(), **how)


def accuracy(problems, power, seeds):
    stored, n = load(), 2**power
    if missing := " ".join(p.name for p in problems if label(p.name, power) not in stored):
        command = f"python -m experiments.rivals --powers {power} --only {missing}"
        raise SystemExit(f"Measure the peers first: {command}")
    print(f"\n{machine()}. Relative RMSE over {seeds} seeds of 2^{power} evaluations.")
    header("Problem", "jaxmc", "ok", "ok but wrong", "Best peer", "Its RMSE", "Gain", "On Lattice")
    gains, on_lattice, all_ok, all_wrong = {}, {}, 0, 0
    for problem in problems:
        name, runs = problem.name, list(map(runner(problem, n), range(seeds)))
        error, ok = rmse(problem, [run.value for run in runs]), [run for run in runs if run.ok]
        wrong = sum(
            not float(low) <= problem.exact <= float(high)
            for low, high in (run.interval(0.999) for run in ok)
        )
        plain = [run.value for run in map(runner(problem, n, on_plain_lattice), range(seeds))]
        peer, theirs = min(stored[label(name, power)]["rmse"].items(), key=lambda item: item[1])
        gains[name], on_lattice[name] = (
            max(other, FLOOR) / max(error, FLOOR) for other in (theirs, rmse(problem, plain))
        )
        all_ok, all_wrong = all_ok + len(ok), all_wrong + wrong
        ratios = f"{gains[name]:.3g}", f"{on_lattice[name]:.3g}"
        row(name, f"{error:.1e}", len(ok), wrong, peer, f"{theirs:.1e}", *ratios)
    print()
    for other, table in (("the best peer", gains), ("a plain Lattice", on_lattice)):
        ratios = list(table.values())
        worse = ", ".join(name for name, gain in table.items() if gain < 1 / 3) or "none"
        print(
            f"Gain on {other}: median {np.median(ratios):.3g}, geometric mean "
            f"{stats.gmean(ratios):.3g}, least {min(ratios):.3g}. Over 3 times worse: {worse}."
        )
    total = len(problems) * seeds
    print(f"ok: {all_ok / total:.1%}. ok and outside the 99.9% interval: {all_wrong / total:.1%}.")


def timed(run, seeds):
    """The first call's time, and the median once every seed's method has been compiled."""
    times = [seconds(partial(run, seed)) for seed in [*range(seeds)] * 2]
    return times[0], np.median(times[seeds:])


def pace(problems, power, seeds):
    print(f"{machine()}. Seconds for 2^{power} evaluations.")
    header("Problem", "First (s)", "Warm (s)", "vegas (s)", "Speed over vegas's", "Overhead")
    ratios, overheads = [], []
    for problem in problems:
        first, warm = timed(runner(problem, 2**power), seeds)
        _, theirs = timed(partial(run_vegas, problem, 2**power), seeds)
        ratios.append(theirs / warm)
        _, plain = timed(runner(problem, 2**power, on_plain_lattice), seeds)
        overheads.append(warm / (plain + ALLOWANCE))
        row(problem.name, *(f"{x:.3g}" for x in (first, warm, theirs, ratios[-1], overheads[-1])))
    print(f"\nWarm speed over vegas's: geometric mean {stats.gmean(ratios):.2f}.")
    print(
        f"Overhead, the warm time over a plain Lattice's plus {ALLOWANCE * 1000:.0f} ms: "
        f"median {np.median(overheads):.2f}, worst {max(overheads):.2f}."
    )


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
    parser.add_argument("--powers", nargs="+", type=int, default=POWERS, help="of two, for n")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    problems = options.set or KINDS.get(options.kind, GROUPS["main"])
    if options.only:
        if unknown := [name for name in options.only if name not in PROBLEMS]:
            parser.error(f"no such problem: {', '.join(unknown)}")
        problems = [PROBLEMS[name] for name in options.only]
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore")
    for power in options.powers:
        (pace if options.pace else accuracy)(problems, power, options.seeds)


if __name__ == "__main__":
    main()
