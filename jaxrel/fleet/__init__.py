"""Many assets in one run: their forecasts, what they teach of each other, and how well the forecasts hold."""

from jaxrel.fleet.backtesting.experiment import backtest
from jaxrel.fleet.fit import fit_fleet, fit_population

__all__ = ["backtest", "fit_fleet", "fit_population"]
