"""The back ends with their settings, and what is needed to write one."""

from jaxrel.inference.ibis import IBIS
from jaxrel.posterior.backend import Backend, Estimate, Problem

__all__ = ["IBIS", "Backend", "Estimate", "Problem"]
