"""The process of one part, which prints its results for the runner."""

import json
import os
import pkgutil
import platform
import sys
from importlib import metadata

import jax

from .runner import PREFIX

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "numpyro", "torch")


def on_cpu():
    return jax.default_backend() == "cpu"


def machine():
    device = jax.devices()[0]
    installed = {found.name.lower(): found.version for found in metadata.distributions()}
    yield dict(
        name=device.device_kind,
        platform=device.platform,
        devices=jax.device_count(),
        runtime=" ".join(device.client.platform_version.split()),
        cores=os.cpu_count(),
        python=platform.python_version(),
        **{name: installed[name] for name in _LIBRARIES if name in installed},
    )


def main(function, argument):
    part = pkgutil.resolve_name(function if "." in function else f"{__package__}.{function}")
    for result in part() if argument is None else part(argument):
        print(PREFIX + json.dumps(result, default=lambda array: array.tolist()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
