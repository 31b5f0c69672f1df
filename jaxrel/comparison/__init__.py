"""Comparisons: of back ends by their accuracy and cost, and of models by their evidence."""
