"""Sampling in standard normal space, with no knowledge of models.

Particles are the columns of an array `u`. A target density is the standard normal one times a
factor, such as a likelihood, and is known here by its `log_factor` at each particle.
"""
