"""The parts of a model as they were given, and what a trial run of them showed."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxrel.model.process import Process
from jaxrel.model.repairs import Repair
from jaxrel.observe.channel import Channel
from jaxrel.priors.layout import Layout
from jaxrel.priors.prior import Prior, PriorMap
from jaxrel.tables.schema import Schema


class Lowered(NamedTuple):
    """What holds for a model whatever its readings. Without a process, its state is empty."""

    scope: PriorMap  # only for tracing: it shows the variables, then the state
    state: Layout
    inputs: tuple[str, ...]  # the covariates that drive the process
    used: Mapping[str, frozenset[str]]  # the names that each channel reads
    schema: Schema


class Declared:
    """A `Model` without its methods, for the modules that those call."""

    prior: Prior
    time: str
    start_time: float
    covariates: tuple[str, ...]
    process: Process | None
    _observe: dict[str, Channel]
    _limit_states: dict[str, Any]
    _repairs: dict[str, Repair]
    _units: dict[str, str]
    _data_format: dict[str, Any]
    _lowered: Lowered

    @property
    def observe(self) -> Mapping[str, Channel]:
        return MappingProxyType(self._observe)

    @property
    def limit_states(self) -> Mapping[str, Any]:
        return MappingProxyType(self._limit_states)

    @property
    def repairs(self) -> Mapping[str, Repair]:
        return MappingProxyType(self._repairs)

    @property
    def units(self) -> Mapping[str, str]:
        return MappingProxyType(self._units)

    @property
    def data_format(self) -> Mapping[str, Any]:
        return MappingProxyType(self._data_format)


def lowered(model: Declared) -> Lowered:
    return model._lowered
