"""What `auto_integrate` loses without each of its methods, on the problems where that one wins."""

import argparse
import warnings
from unittest import mock

import jax
from scipy import stats

from experiments.common import header, machine, row
from experiments.integrals import GROUPS
from experiments.peers import FLOOR, runner
from experiments.rivals import rmse
from jaxmc.adaptive import preparation
from jaxmc.adaptive.methods import SURROGATE, as_names


def measure(problem, run, seeds, without=()):
    """The error without the methods named, and the names of what was chosen."""
    chosen, search = set(), preparation.search

    def noting_the_choice(*inputs):
        choice = search(*inputs)
        chosen.update([choice.proposal.method] + [SURROGATE] * bool(choice.proposal.has_surrogate))
        return choice

    methods = [name for name in as_names(None) if name not in without]
    with mock.patch.object(preparation, "search", noting_the_choice):
        error = rmse(problem, [run(seed, methods=methods).value for seed in range(seeds)])
    return max(error, FLOOR), chosen


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    losses = {name: {} for name in as_names(None)}
    for problem in GROUPS["main"] + GROUPS["more"]:
        error, chosen = measure(problem, run := runner(problem), seeds)
        if SURROGATE in chosen:  # it would hide what a map is worth
            best, (error, chosen) = error, measure(problem, run, seeds, [SURROGATE])
            losses[SURROGATE][problem.name] = error / best
        for name in chosen:
            losses[name][problem.name] = measure(problem, run, seeds, [SURROGATE, name])[0] / error
    print(f"{machine()}. How many times the error grows, over {seeds} seeds.")
    header("Without", "Problems it wins", "Geometric mean on those", "Most", "On")
    for name, factors in losses.items():
        if not factors:
            row(name, 0, "", "", "")
            continue
        mean, worst = stats.gmean(list(factors.values())), max(factors, key=factors.get)
        row(f"`{name}`", len(factors), f"{mean:.2g}", f"{factors[worst]:.2g}", worst)


if __name__ == "__main__":
    main()
