import numpy as np
import pytest

import jaxrel as rel
from tests.support import STANDARD, refused

GRID = np.array([[0, 0], [1, 0], [0, 2], [3, 3]])
DISTANCE = np.linalg.norm(GRID[:, None] - GRID, axis=-1) / 2


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        ("exponential", np.exp(-DISTANCE)),
        ("gaussian", np.exp(-(DISTANCE**2))),
        ("matern32", (1 + 3**0.5 * DISTANCE) * np.exp(-(3**0.5) * DISTANCE)),
    ],
)
def test_entries_have_the_marginal_and_the_kernel(kernel, expected):
    field = rel.Field(rel.LogNormal(mean=3, cov=0.6), positions=GRID, length=2, kernel=kernel)
    draws = rel.Prior(x=STANDARD, f=field).sample(400_000)["f"]
    np.testing.assert_allclose(draws.mean(axis=0), 3, atol=4 * 1.8 / np.sqrt(400_000))
    np.testing.assert_allclose(np.corrcoef(draws.T), expected, atol=5 / np.sqrt(400_000))


def test_a_smooth_kernel_on_a_fine_grid_is_no_obstacle():
    positions = np.linspace(0, 1, 100)
    root = rel.Field(STANDARD, positions=positions, length=1, kernel="gaussian")._root
    np.testing.assert_allclose(root @ root.T, np.exp(-((positions[:, None] - positions) ** 2)), atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"length": 0}, "length is 0"),
        ({"positions": []}, "positions must be"),
        ({"kernel": "gauss"}, "Did you mean 'gaussian'"),
        ({"marginal": 3}, "the marginal is 3"),
    ],
)
def test_bad_fields_are_explained(changes, message):
    with refused(message):
        rel.Field(**{"marginal": STANDARD, "positions": [0, 1], "length": 1, **changes})
