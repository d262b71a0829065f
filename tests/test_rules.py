"""Each rule of the estimator earns its place: its stream is right on most seeds, and can be wrong without it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpr_nb import pool
from cpr_nb.evaluation import rule_streams
from cpr_nb.evaluation.rules import RULES, patched

SEEDS = range(100, 105)
STREAMS = list(dict.fromkeys(stream for _, stream, _ in RULES.values()))


def as_table(reports):
    return replace(reports, channels=np.zeros(len(reports), int), bounds=(reports.bounds,), name=("x",))


@pytest.mark.parametrize("stream", STREAMS, ids=lambda stream: stream.__name__)
def test_right_on_most_seeds_and_alike_as_a_table_of_one_column(stream, monkeypatch):
    compared = []

    def fit_both_ways(devices, **arguments):
        fit = pool(devices, **arguments)
        if not compared and fit.columns is None:
            table = pool([as_table(reports) for reports in fit.devices], **arguments)
            assert table.periods == fit.periods and table.p_value == fit.p_value
            assert_array_equal(np.ravel(table.values), fit.values)
        compared.append(fit)
        return fit

    monkeypatch.setattr(rule_streams, "pool", fit_both_ways)
    monkeypatch.setattr(rule_streams, "reconstruct", fit_both_ways)
    right = 0
    for seed in SEEDS:
        right += bool(stream(seed))
        if 2 * right > len(SEEDS):
            break
    assert compared and 2 * right > len(SEEDS)


@pytest.mark.parametrize("rule", RULES)
def test_the_rule_makes_the_difference(rule):
    patches, stream, seed = RULES[rule]
    with patched(patches):
        assert not stream(seed)
    assert stream(seed)
