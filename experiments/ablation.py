"""What `auto_integrate` loses without each of its methods, on the problems where that one wins."""

import importlib
import warnings
from unittest import mock

import jax
import numpy as np

from jaxmc.adaptive import auto
from jaxmc.adaptive.methods import METHODS

from .common import header, machine, row
from .more_problems import MORE
from .peers import FLOOR, runner
from .problems import SUITE
from .published import PUBLISHED
from .rivals import rmse

SEEDS = 2


def measure(problem, run, methods):
    """The error with these methods, and those that were chosen."""
    chosen, adapt = set(), importlib.import_module("jaxmc.adaptive.adapt")

    def choose(*inputs):
        choice = adapt.choose(*inputs)
        chosen.add(choice.proposal.method)
        return choice

    with mock.patch.object(adapt, "METHODS", methods), mock.patch.object(auto, "choose", choose):
        error = rmse(problem, [run(seed).value for seed in range(SEEDS)])
    return max(error, FLOOR), chosen


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    losses = {method.__name__: {} for method in METHODS}
    for problem in SUITE + PUBLISHED + MORE:
        error, chosen = measure(problem, run := runner(problem), METHODS)
        for name in chosen:
            others = tuple(method for method in METHODS if method.__name__ != name)
            losses[name][problem.name] = measure(problem, run, others)[0] / error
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
