"""Compiled filters, which follow the state of a process through the readings.

A filter's belief about the state is a dict of arrays. The variables that it is given as `fixed` are
known to it; it carries the other lasting ones along with the state.
"""
