"""From a posterior to a decision: when to inspect, whether it pays, and what a repair buys."""

from jaxrel.decisions.planning import plan as plan  # public as rel.plan
from jaxrel.decisions.ranking import rank_assets
from jaxrel.decisions.strategy import Strategy

__all__ = ["Strategy", "rank_assets"]
