"""The back ends with their settings, and what is needed to write one."""

from jaxrel.inference.ais import AIS
from jaxrel.inference.bootstrap import Bootstrap, Importance
from jaxrel.inference.gmpf import GMPF
from jaxrel.inference.ibis import IBIS, IBISMCMC
from jaxrel.inference.kalman import Kalman
from jaxrel.inference.merging import Merging
from jaxrel.inference.nuts import NUTS
from jaxrel.inference.optimal import Optimal
from jaxrel.inference.rejection import Rejection
from jaxrel.inference.smc import SMC
from jaxrel.posterior.backend import Backend, Estimate
from jaxrel.posterior.problem import Problem

__all__ = [
    "AIS",
    "GMPF",
    "IBIS",
    "IBISMCMC",
    "NUTS",
    "SMC",
    "Backend",
    "Bootstrap",
    "Estimate",
    "Importance",
    "Kalman",
    "Merging",
    "Optimal",
    "Problem",
    "Rejection",
]
