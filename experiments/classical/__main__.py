"""Every classical example. Each also runs alone: `python -m experiments.classical.basics`."""

import importlib
import pkgutil

from . import __path__

for module in pkgutil.iter_modules(__path__):
    if module.name != "__main__":
        print(f"\n{module.name}\n{'-' * len(module.name)}")
        importlib.import_module(f"{__package__}.{module.name}")
