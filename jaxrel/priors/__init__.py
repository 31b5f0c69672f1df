"""Priors: one map from independent standard normals to a model's parameters."""
