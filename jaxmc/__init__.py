from .distributions import *
from .domains import *
from .samplers import *
from .estimators.integrate import integrate, expectation
from .estimators.controls import Control
from .estimators.status import Status, EstimateWarning
