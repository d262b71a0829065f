"""The sampler as it runs, with all 2**53 draws counted: its privacy loss, and the formulas that describe it."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpr_nb import Reports
from cpr_nb.device.audit import count_draws, counted_loss
from cpr_nb.device.mechanisms import MECHANISMS, TwoLevel


class WidePlateau(TwoLevel):
    def __init__(self, epsilon):
        super().__init__(epsilon)
        self._shape(width=0.5, margin=0.25, slope=1)


each_kind = pytest.mark.parametrize("kind", [*MECHANISMS.values(), WidePlateau])


@each_kind
@settings(max_examples=8)
@given(st.floats(-12, 2).map(lambda power: max(10**power, 1e-12)), st.floats(0, 1))
@example(1e-12, 0.3)
@example(1e-6, 0.3)
@example(1 / 86_400, 0.3)
@example(0.002, 0.3)
@example(25, 0.3)
@example(1e299, 0.3)
def test_the_counted_loss_is_within_the_budget(kind, epsilon, x):
    m = kind(epsilon)
    ends = np.clip(np.r_[:100, m.points - 100 : m.points], 0, m.points - 1)
    points = np.union1d(ends, np.linspace(0, m.points - 1, 200).astype(int))
    assert counted_loss(np.array([count_draws(m, each, points) for each in (0, x, 1)])) <= epsilon


@each_kind
@pytest.mark.parametrize("epsilon", [1e-12, 1e-10, 1e-8, 0.5])
def test_the_formulas_describe_the_counts(kind, epsilon):
    m = kind(epsilon)
    points = np.arange(m.points)
    edges = m.bin_edges(16)
    reports = m.support[0] + points * m.spacing
    for x in (0, 0.3, 1) if epsilon < 0.5 else (0.3,):
        counts = count_draws(m, x, points)
        assert counts.sum() == 2**53
        shares = counts / 2**53
        estimates = m.debias(reports)
        binned = np.bincount(np.searchsorted(edges, reports) - 1, counts) / 2**53
        assert_allclose(binned, m.channel([x], edges)[0], rtol=0, atol=1e-14)
        mean = np.clip(x, m.b, 1 - m.b) if kind is MECHANISMS["square_wave_unit"] else x
        assert_allclose(shares @ estimates, mean, rtol=0, atol=5e-3 if epsilon < 0.5 else 1e-6)
        assert_allclose(shares @ (estimates - mean) ** 2, m.variance(x), rtol=1e-4)


def test_reports_off_a_thinned_grid_stay_valid():
    Reports([0, 1, 2], [-16e12, 12_345.6, 1 + 16e12], 3, 1e-12, 1, (0, 1), 1e-12, "laplace")
