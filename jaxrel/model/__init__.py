"""Models: a prior, the channels that observe it and its limit states."""
