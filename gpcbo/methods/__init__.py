"""Methods: each is a step from one swarm state to the next."""

from gpcbo.methods.adaptive import Adaptive
from gpcbo.methods.cbo import CBO

METHODS = {"adaptive": Adaptive, "cbo": CBO}
