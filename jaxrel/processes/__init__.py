"""Ready-made processes for `Model(process=)`.

Wherever they take a quantity, it may be a number or array, a name in the prior, or a function of `p`.
"""

from jaxrel.processes.deterioration import gamma, inverse_gaussian, wiener
from jaxrel.processes.equations import sde
from jaxrel.processes.excitation import FilteredNoise, FourierSeries, Recorded, WhiteNoise
from jaxrel.processes.vibration import structure

__all__ = [
    "FilteredNoise",
    "FourierSeries",
    "Recorded",
    "WhiteNoise",
    "gamma",
    "inverse_gaussian",
    "sde",
    "structure",
    "wiener",
]
