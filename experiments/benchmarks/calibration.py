"""How often intervals hold the truth, over 1,000 keys, on problems of finite variance."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from experiments.common import header, row, save

CUBE, KEYS = jaxmc.Box(0, 1, dim=3), jax.random.split(jax.random.key(0), 1000)
LEVELS = [0.5, 0.68, 0.8, 0.9, 0.95, 0.99]
EXACT = {"smooth": (math.e - 1) ** 3, "indicator": math.pi / 6, "unbounded": 1 / 0.85**3}


def f(x, which):
    return jnp.stack([jnp.exp(x.sum()), 1.0 * (x @ x < 1), (x**-0.15).prod()])[which]


def integral(n=4096, **options):
    return lambda key, which: jaxmc.integrate(f, CUBE, key=key, n=n, args=(which,), **options)


def self_normalised(key, which):
    proposal = jaxmc.TruncatedExponential(1, CUBE)
    on_cube = jaxmc.Unnormalized(lambda x: jnp.where(((x > 0) & (x < 1)).all(), 7.0, -jnp.inf))
    return jaxmc.expectation(f, on_cube, key=key, n=4096, args=(which,), proposal=proposal)


def automatic(key, which):
    return jaxmc.auto_integrate(f, CUBE, key=key, n=2**14, args=(which,))


METHODS = {
    "IID": integral(),
    "Antithetic": integral(sampler=jaxmc.Antithetic()),
    "Stratified": integral(sampler=jaxmc.Stratified()),
    "Stratified, optimal": integral(sampler=jaxmc.Stratified(2, "optimal")),
    "LatinHypercube": integral(sampler=jaxmc.LatinHypercube()),
    "Sobol": integral(sampler=jaxmc.Sobol()),
    "Lattice": integral(sampler=jaxmc.Lattice()),
    "Lattice, sine": integral(sampler=jaxmc.Lattice(periodize="sine")),
    "Fitted controls": integral(controls=[jaxmc.Control(lambda x: x, 0.5)]),
    "Self-normalised": self_normalised,
    "IID to rtol = 0.004": integral(2**17, rtol=0.004),
    "Sobol to rtol = 0.0005": integral(2**17, rtol=5e-4, sampler=jaxmc.Sobol()),
    "auto_integrate": automatic,
}


def coverage(estimates, exact, level):
    low, high = (np.asarray(end, float) for end in estimates.interval(level))
    return np.mean((low <= exact) & (exact <= high))


def main():
    figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
    ax.set_prop_cycle(color=plt.colormaps["tab20"].colors)
    header("95% intervals cover", *EXACT)
    for name, method in METHODS.items():
        run = jax.jit(
            lambda which, method=method: jax.lax.map(lambda key: method(key, which), KEYS)
        )
        runs = [(run(which), exact) for which, exact in enumerate(EXACT.values())]
        shares = np.array([[coverage(*pair, level) for level in LEVELS] for pair in runs])
        row(name, *(f"{share:.1%}" for share in shares[:, LEVELS.index(0.95)]))
        ax.plot(LEVELS, shares.mean(axis=0) - LEVELS, "o-", markersize=3, label=name)
    band = 2 * np.sqrt(np.multiply(LEVELS, np.subtract(1, LEVELS)) / len(KEYS))
    ax.fill_between(LEVELS, -band, band, color="0.9", label="± 2 binomial errors")
    ax.set(xlabel="level of the interval", ylabel="coverage less level, mean of three integrals")
    ax.legend(fontsize="small")
    save(figure, "calibration")


if __name__ == "__main__":
    main()
