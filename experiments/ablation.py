"""What `auto_integrate` loses without each of its methods, on the problems where that one wins."""

import importlib
import warnings
from unittest import mock

import jax
import numpy as np

from jaxmc.adaptive import auto, budget
from jaxmc.adaptive.methods import METHODS

from .common import header, machine, row
from .more_problems import MORE
from .peers import FLOOR, runner
from .problems import SUITE
from .published import PUBLISHED
from .rivals import rmse

SEEDS = 2


def measure(problem, run, without=()):
    """The error without the methods named, and the names of what was chosen."""
    chosen, adapt = set(), importlib.import_module("jaxmc.adaptive.adapt")
    methods = tuple(method for method in METHODS if method.__name__ not in without)
    sizes = (lambda *_: None) if "Surrogate" in without else budget.Sizes.within

    def choose(*inputs):
        choice = adapt.choose(*inputs)
        chosen.add(choice.proposal.method)
        if choice.proposal.surrogate and choice.proposal.surrogate.helps:
            chosen.add("Surrogate")
        return choice

    with (
        mock.patch.object(adapt, "METHODS", methods),
        mock.patch.object(auto, "choose", choose),
        mock.patch.object(budget.Sizes, "within", sizes),
    ):
        error = rmse(problem, [run(seed).value for seed in range(SEEDS)])
    return max(error, FLOOR), chosen


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    losses = {method.__name__: {} for method in METHODS} | {"Surrogate": {}}
    for problem in SUITE + PUBLISHED + MORE:
        best, used = measure(problem, run := runner(problem))
        # A surrogate would hide what a map is worth.
        error, chosen = measure(problem, run, ["Surrogate"])
        if "Surrogate" in used:
            losses["Surrogate"][problem.name] = error / best
        for name in chosen:
            losses[name][problem.name] = measure(problem, run, ["Surrogate", name])[0] / error
    print(f"{machine()}. How many times the error grows, over {SEEDS} seeds.")
    header("Without", "Problems it wins", "Geometric mean on those", "Most", "On")
    for name, factors in losses.items():
        if not factors:
            row(name, 0, "", "", "")
            continue
        mean, worst = np.exp(np.log(list(factors.values())).mean()), max(factors, key=factors.get)
        row(f"`{name}`", len(factors), f"{mean:.2g}", f"{factors[worst]:.2g}", worst)


if __name__ == "__main__":
    main()
