"""Reliability of a process: from its present state, with the noise that is yet to come."""
