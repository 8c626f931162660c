"""How large a surrogate a budget affords."""

from typing import NamedTuple

from ..constants import MOST_RANK, PANELS
from .panels import evaluations_on_line


class Sizes(NamedTuple):
    dim: int
    rank: int
    panels: int  # on each axis
    checks: int  # points at which the train is compared with the integrand

    @staticmethod
    def within(evaluations: int, dim: int, checks: int) -> "Sizes | None":
        """The largest whose `fitting` takes no more."""
        choices = [Sizes(dim, MOST_RANK, 2 * PANELS, checks)]
        choices += [Sizes(dim, rank, PANELS, checks) for rank in range(MOST_RANK, 0, -1)]
        return next((sizes for sizes in choices if sizes.fitting <= evaluations), None)

    @property
    def candidates(self) -> int:
        """The points whose heads and tails are crossed, to test the rank."""
        return self.rank * 3 // 2 + 2

    @property
    def testing(self) -> int:
        return _with_padding(self.checks + (self.dim - 1) * self.candidates**2)

    @property
    def fitting(self) -> int:
        on_lines = _with_padding(evaluations_on_line(self.panels) + self.rank**2)
        return self.dim * self.rank * on_lines


def _with_padding(evaluations: int) -> int:
    """Batches of odd sizes are filled up, by at most a quarter."""
    return evaluations + evaluations // 4
