"""The methods that `adapt` chooses between. To add one, write its file and list it here."""

from .base import AbstractMethod
from .correlated import Correlated
from .mixture import GaussianMixture
from .plain import Plain
from .separable import Separable

# The first is used when nothing was seen.
METHODS: tuple[type[AbstractMethod], ...] = (Plain, Separable, Correlated, GaussianMixture)
