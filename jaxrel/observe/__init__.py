"""Channels: how one column of readings relates to the model."""

from jaxrel.observe.channel import Channel, LogLikelihood
from jaxrel.observe.measured import LogNormal, Normal, StudentT

__all__ = ["Channel", "LogLikelihood", "LogNormal", "Normal", "StudentT"]
