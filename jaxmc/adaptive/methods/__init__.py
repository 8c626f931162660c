"""The methods that `adapt` chooses between. To add one, write its file and list it here."""

from .base import AbstractMethod
from .correlated import Correlated
from .curved import Curved
from .laplace import Laplace
from .lines import Lines
from .mixture import GaussianMixture
from .plain import Periodic, Plain
from .rotated import Rotated
from .separable import Separable
from .stretched import Stretched
from .widened import Widened

# They get their pilots in this order, while those last. The first is used when nothing was seen.
METHODS: tuple[type[AbstractMethod], ...] = (
    Plain,
    Laplace,
    GaussianMixture,
    Lines,
    Separable,
    Correlated,
    Stretched,
    Rotated,
    Widened,
    Curved,
    Periodic,
)
