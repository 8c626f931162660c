"""Tables, pictures and timing for the experiments."""

import os
import pathlib
import platform
import time

import jax

RESULTS = pathlib.Path("results")


def save(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=110)
    print(f"Drew {RESULTS / name}.png")


def row(*cells):
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def show(name, estimate, exact):
    print(f"{name:<42} exact {exact:<14.9g} {estimate}", flush=True)


def machine():
    device = jax.devices()[0]
    return (
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), "
        f"{platform.machine()}, {os.cpu_count()} cores"
    )


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls, rounds=5):
    """Each call's first time and its best warm time. Taking turns shares out a machine's noise."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return {
        name: (t[0], min(t[1:])) for name, t in zip(calls, zip(*times, strict=True), strict=True)
    }
