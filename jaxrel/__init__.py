"""Bayesian updating and reliability of deteriorating structures, on JAX.

Each name is imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrel.errors import JaxrelError, JaxrelWarning

if TYPE_CHECKING:
    from jaxrel import backends, decisions, extremes, laws, observe, plots, processes
    from jaxrel.comparison.evidence import compare_evidence
    from jaxrel.comparison.experiment import compare
    from jaxrel.decisions import plan
    from jaxrel.external.solver import External
    from jaxrel.fleet import backtest, fit_fleet, fit_population
    from jaxrel.inference.fit import fit
    from jaxrel.inference.function import as_function
    from jaxrel.inference.load import load
    from jaxrel.model.model import Model
    from jaxrel.model.passage import FirstPassage
    from jaxrel.model.process import Process
    from jaxrel.model.repairs import Repair, Replacement
    from jaxrel.model.systems import Parallel, Series
    from jaxrel.model.trajectory import Trajectory
    from jaxrel.posterior.posterior import Posterior
    from jaxrel.priors.field import Field
    from jaxrel.priors.loads import Fluctuating, Recurring
    from jaxrel.priors.marginals import Beta, Choice, Exponential, Gamma, Gumbel, LogNormal, Normal, Uniform, Weibull
    from jaxrel.priors.prior import Prior
    from jaxrel.reliability.degeneracy import degeneracy
    from jaxrel.reliability.hazard import hazard
    from jaxrel.reliability.life import remaining_life
    from jaxrel.reliability.lifetime import lifetime
    from jaxrel.reliability.probability import failure_probability
    from jaxrel.reliability.sensitivity import sensitivity
    from jaxrel.reliability.target_time import time_to_target
    from jaxrel.status import Status
    from jaxrel.structures import AtLeast, Collapse, Structure, dig_list
    from jaxrel.studies.reporting import write_report
    from jaxrel.studies.study import load_study

__version__ = "0.1.0"

__all__ = [
    "AtLeast",
    "Beta",
    "Choice",
    "Collapse",
    "Exponential",
    "External",
    "Field",
    "FirstPassage",
    "Fluctuating",
    "Gamma",
    "Gumbel",
    "JaxrelError",
    "JaxrelWarning",
    "LogNormal",
    "Model",
    "Normal",
    "Parallel",
    "Posterior",
    "Prior",
    "Process",
    "Recurring",
    "Repair",
    "Replacement",
    "Series",
    "Status",
    "Structure",
    "Trajectory",
    "Uniform",
    "Weibull",
    "as_function",
    "backends",
    "backtest",
    "compare",
    "compare_evidence",
    "decisions",
    "degeneracy",
    "dig_list",
    "extremes",
    "failure_probability",
    "fit",
    "fit_fleet",
    "fit_population",
    "hazard",
    "laws",
    "lifetime",
    "load",
    "load_study",
    "observe",
    "plan",
    "plots",
    "processes",
    "remaining_life",
    "sensitivity",
    "time_to_target",
    "write_report",
]

_MODULES = ("backends", "decisions", "extremes", "laws", "observe", "plots", "processes")
_HOMES = {
    "comparison.experiment": ("compare",),
    "comparison.evidence": ("compare_evidence",),
    "decisions": ("plan",),
    "external.solver": ("External",),
    "fleet": ("backtest", "fit_fleet", "fit_population"),
    "inference.fit": ("fit",),
    "inference.function": ("as_function",),
    "inference.load": ("load",),
    "model.model": ("Model",),
    "model.passage": ("FirstPassage",),
    "model.process": ("Process",),
    "model.repairs": ("Repair", "Replacement"),
    "model.systems": ("Parallel", "Series"),
    "model.trajectory": ("Trajectory",),
    "posterior.posterior": ("Posterior",),
    "priors.field": ("Field",),
    "priors.loads": ("Fluctuating", "Recurring"),
    "priors.marginals": (
        "Beta",
        "Choice",
        "Exponential",
        "Gamma",
        "Gumbel",
        "LogNormal",
        "Normal",
        "Uniform",
        "Weibull",
    ),
    "priors.prior": ("Prior",),
    "reliability.degeneracy": ("degeneracy",),
    "reliability.life": ("remaining_life",),
    "reliability.lifetime": ("lifetime",),
    "reliability.hazard": ("hazard",),
    "reliability.target_time": ("time_to_target",),
    "reliability.sensitivity": ("sensitivity",),
    "reliability.probability": ("failure_probability",),
    "status": ("Status",),
    "structures": ("AtLeast", "Collapse", "Structure", "dig_list"),
    "studies.reporting": ("write_report",),
    "studies.study": ("load_study",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"jaxrel.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"jaxrel.{home}"), name)
        raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
