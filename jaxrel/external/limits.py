"""The sizes that go with a surrogate. They stand apart, as the library of the Gaussian process is slow to import."""

MOST_INPUTS = 20
MOST_OUTPUTS = 100
MOST_CALLS = 1000  # a fit takes their cube
FEWEST_CALLS = 6
CHECKS = 10
PATHS = 16
