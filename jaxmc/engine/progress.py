from collections.abc import Sequence

import jax
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import eager
from .._core.checks import require_callbacks
from .devices import Devices


class Bar:
    """A tqdm bar that even a compiled loop can advance. It opens anew for each run.

    Args:
        marks: How much is done at the end of each stage.
    """

    def __init__(self, marks: Sequence[int], unit: str, devices: Devices):
        self.marks, self.unit, self.devices = marks, unit, devices
        self.bar = None

    def report(self, stage: Int[Array, ""], last: Bool[Array, ""]) -> None:
        if eager():
            return self._show(stage, last)
        require_callbacks("`progress=True`")
        show = lambda: jax.debug.callback(self._show, stage, last)
        lax.cond(self.devices.rank() == 0, show, lambda: None)

    def _show(self, stage: Array, last: Array) -> None:
        from tqdm.auto import tqdm

        bar = self.bar
        if bar is None:
            bar = tqdm(total=self.marks[-1], unit=self.unit, unit_scale=self.marks[-1] > 1000)
        bar.update(max(self.marks[int(stage)] - bar.n, 0))
        self.bar = None if last else bar
        if last:
            bar.close()
