"""The comparison that the other tests rely on."""

import math

import pytest
from conftest import largest_difference


def test_the_largest_difference_is_scaled():
    assert largest_difference([1, 5], [2, 2], scale=[1, 2]) == 1.5


@pytest.mark.parametrize("odd", [[1, math.nan], [math.inf, 1], [1, None], []])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_nothing_but_numbers_passes(odd):
    for found, expected in [(odd, [1, 1]), ([1, 1], odd), (odd, odd)]:
        with pytest.raises(AssertionError):
            largest_difference(found, expected)
