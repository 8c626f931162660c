"""P(Z > 3) directly, with a shifted proposal and with a tuned one; and Rutherford scattering."""

import warnings

import jax

import jaxmc

from ..common import save, show

key, tune_key = jax.random.split(jax.random.key(0))
normal, beyond, exact, ax = jaxmc.Normal(0, 1), lambda z: z > 3, 1.349898032e-3, None

for name, proposal in {"direct": None, "N(4, 1)": jaxmc.Normal(4, 1)}.items():
    with warnings.catch_warnings(action="ignore"):  # the smallest runs say that they are unsound
        runs = [
            jaxmc.expectation(beyond, normal, key=key, n=n, proposal=proposal)
            for n in (5, 100, 10**4, 10**6, 10**7)
        ]
    for run in runs:
        show(f"P(Z > 3), {name}", run, exact)
    ax = jaxmc.plot.convergence(runs, exact, label=name, ax=ax)
save(ax.figure, "rare_event")


class Shifted(jaxmc.AbstractDistribution):
    """N(mean, 1). Tuning a `Normal` would change its scale too."""

    mean: jax.Array

    def map(self, u):
        return self.mean + normal.map(u)

    def log_density(self, x):
        return normal.log_density(x - self.mean)


tuned = jaxmc.tune(beyond, normal, Shifted(jax.numpy.zeros(())), key=tune_key)
best = jaxmc.expectation(beyond, normal, key=key, n=10**6, proposal=tuned.proposal)
show("P(Z > 3), tuned", best, exact)
print(f"  mean {tuned.proposal.mean:.3f} (best 3.155)")
print(f"  relative variance {best.n * best.rel_error**2:.3f} (best 3.334)")

backward = jaxmc.expectation(
    lambda b: b < 2.954469e-14, jaxmc.Rayleigh(5.292e-13), key=key, n=10**7
)
show("Rutherford back-scattering", backward, 1.557224e-3)
