"""Infinite variance, which the status may reveal and a matching proposal cures."""

import math

import jax
import jax.numpy as jnp

import jaxmc

from ..common import save, show

run = dict(key=jax.random.key(0), n=10**5)

f, unit = lambda x: x**-0.5 / (jnp.exp(x) + 1), jaxmc.Box(0, 1)
plain = jaxmc.integrate(f, unit, **run)
cured = jaxmc.integrate(f, unit, proposal=jaxmc.PowerLaw(-0.5, unit), **run)
show("x^(-1/2)/(e^x + 1)", plain, 0.838932960)
show("  with the proposal 1/(2√x)", cured, 0.838932960)
print(f"  tail index {plain.tail_index:.2f}, then {cured.tail_index:.2f} (heavy from 0.5)")
save(jaxmc.plot.tail(plain).figure, "singular_tail")

h, exponential = lambda x: x**-0.5, jaxmc.Exponential(1)
show("Γ(1/2) under Exp(1)", jaxmc.expectation(h, exponential, **run), math.sqrt(math.pi))
cured = jaxmc.expectation(h, exponential, proposal=jaxmc.Gamma(0.5, 1), **run)
show("  with a Gamma(1/2) proposal", cured, math.sqrt(math.pi))
