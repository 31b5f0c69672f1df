"""Channels: how one column of readings relates to the model."""

from jaxrel.observe.channel import Channel, LogLikelihood
from jaxrel.observe.detection import Detection
from jaxrel.observe.measured import LogNormal, Normal, StudentT
from jaxrel.observe.ordinal import Ordinal
from jaxrel.observe.survival import Survival

__all__ = ["Channel", "Detection", "LogLikelihood", "LogNormal", "Normal", "Ordinal", "StudentT", "Survival"]
