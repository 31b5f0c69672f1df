"""Forecasts of assets that were left out, scored against what became of them."""
