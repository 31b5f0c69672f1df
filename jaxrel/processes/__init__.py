"""Ready-made processes for `Model(process=)`.

Wherever they take a quantity, it may be a number or array, a name in the prior, or a function of `p`.
"""

from jaxrel.processes.chain import markov_chain
from jaxrel.processes.deterioration import correlated_error, gamma, inverse_gaussian, wiener
from jaxrel.processes.equations import sde
from jaxrel.processes.excitation import FilteredNoise, FourierSeries, Recorded, WhiteNoise
from jaxrel.processes.vibration import structure

__all__ = [
    "FilteredNoise",
    "FourierSeries",
    "Recorded",
    "WhiteNoise",
    "correlated_error",
    "gamma",
    "inverse_gaussian",
    "markov_chain",
    "sde",
    "structure",
    "wiener",
]
