"""Measure the five peers, and store their errors in rivals.json for `experiments.peers`."""

import argparse
import itertools
import json
import math
import pathlib
import warnings
from importlib.metadata import version

import numpy as np
from scipy import integrate, special, stats

from experiments.integrals import PROBLEMS

POWERS = (12, 16, 20)  # of two, in evaluations
STORE = pathlib.Path(__file__).with_name("rivals.json")


def on_cube(problem):
    """The problem as the peers take it: a batch function on the unit cube."""
    if problem.gaussian:
        return lambda u: problem.f(np, special.ndtri(u))
    if math.isinf(problem.upper):
        return lambda u: (
            problem.f(np, np.tan(math.pi * (u - 0.5)))
            / np.prod(np.sin(math.pi * u) ** 2 / math.pi, axis=-1)
        )
    width = problem.upper - problem.lower
    return lambda u: problem.f(np, problem.lower + width * u) * width**problem.dim


def finite(f):
    """A point that rounds onto a singularity counts as zero, and does not cost a peer its run."""
    return lambda u: np.nan_to_num(f(u), posinf=0, neginf=0)


def run_scipy(problem, n, seed):
    """Eight scrambles of Sobol's points."""
    f, points = finite(on_cube(problem)), stats.qmc.Sobol(problem.dim, seed=seed)
    bounds = np.zeros(problem.dim), np.ones(problem.dim)
    return integrate.qmc_quad(
        lambda u: f(u.T), *bounds, n_estimates=8, n_points=n // 8, qrng=points
    ).integral


def run_vegas(problem, n, seed):
    """Ten warm-up iterations on 30% of the budget, and ten that are kept."""
    import vegas

    f = vegas.lbatchintegrand(on_cube(problem))
    integrator = vegas.Integrator(
        [[0, 1]] * problem.dim, ran_array_generator=np.random.default_rng(seed).random
    )
    try:
        integrator(f, nitn=10, neval=0.03 * n)
        return integrator(f, nitn=10, neval=0.07 * n).mean
    except (ValueError, ZeroDivisionError):
        return 0.0


def run_lattice(problem, n, seed, transform):
    """Eight shifts of QMCPy's default lattice, with a periodising transform."""
    import qmcpy

    lattice = qmcpy.Lattice(problem.dim, replications=8, seed=seed)
    integrand = qmcpy.CustomFun(qmcpy.Uniform(lattice), finite(on_cube(problem)))
    return np.mean([integrand.f(u, periodization_transform=transform) for u in lattice(n // 8)])


def run_cubature(problem, n, seed):
    """Adaptive Genz-Malik, with no tolerance to stop it early. It has no use for the seed."""
    from cubature import cubature

    f, bounds = finite(on_cube(problem)), (np.zeros(problem.dim), np.ones(problem.dim))
    value, _ = cubature(f, problem.dim, 1, *bounds, abserr=0, relerr=0, maxEval=n, vectorized=True)
    return value[0]


# Each peer's runner, and the most dimensions it is tried in.
RIVALS = {
    "SciPy": (run_scipy, math.inf),
    "vegas": (run_vegas, math.inf),
    "QMCPy BAKER": (lambda *run: run_lattice(*run, "BAKER"), 16),
    "QMCPy C2SIN": (lambda *run: run_lattice(*run, "C2SIN"), 5),
    "cubature": (run_cubature, 10),
}


def rmse(problem, values):
    """The relative RMSE, which is infinite if a run gave NaN."""
    error = math.sqrt(np.mean((np.array(values, float) / problem.exact - 1) ** 2))
    return math.inf if math.isnan(error) else error


def measure(problem, n, seeds):
    errors = {}
    for name, (run, most) in RIVALS.items():
        if problem.dim <= most:
            values = [run(problem, n, s) for s in range(1 if run is run_cubature else seeds)]
            errors[name] = float(f"{rmse(problem, values):.2e}")
    return errors


def label(name, power):
    return f"{name} at 2^{power}"


def load():
    return json.loads(STORE.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, metavar="NAME", help="keep the rest")
    parser.add_argument("--powers", nargs="+", type=int, default=POWERS, help="of two, for n")
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    versions = {name: version(name) for name in ("numpy", "scipy", "vegas", "qmcpy", "cubature")}
    stored = load()
    for name, power in itertools.product(options.only or PROBLEMS, options.powers):
        errors = measure(PROBLEMS[name], 2**power, options.seeds)
        print(name, power, errors, flush=True)
        stored[label(name, power)] = {"rmse": errors, "seeds": options.seeds, "versions": versions}
        lines = (f'"{key}": {json.dumps(stored[key])}' for key in sorted(stored))
        STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
