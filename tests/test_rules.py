"""Each rule of the estimator earns its place: its stream is right on most seeds, and on fewer without it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpr_nb import pool, privatize, reconstruct
from cpr_nb.evaluation import rule_streams
from cpr_nb.evaluation.robustness import motion
from cpr_nb.evaluation.rules import OTHERS, RULES, patched

SEEDS = range(100, 105)
STREAMS = list(dict.fromkeys(stream for _, stream in RULES.values()))
STREAMS += [  # no one rule decides these often
    rule_streams.close_tones,
    rule_streams.few_cycles,
    rule_streams.commuters,
    rule_streams.day_in_the_weather,
    rule_streams.half_step,
    rule_streams.jagged_and_sparse,
    rule_streams.smeared_harmonics,
]
ANSWERS = {}  # whether each stream is right on each seed with every rule in place, shared between the tests


def is_right(stream, seed):
    if (stream, seed) not in ANSWERS:
        ANSWERS[stream, seed] = bool(stream(seed))
    return ANSWERS[stream, seed]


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
    ANSWERS[stream, SEEDS[0]] = bool(stream(SEEDS[0]))  # always fitted here, so that the table is compared
    right = 0
    for seed in SEEDS:
        right += is_right(stream, seed)
        if 2 * right > len(SEEDS):
            break
    assert compared and 2 * right > len(SEEDS)


@pytest.mark.parametrize("rule", RULES)
def test_more_seeds_are_right_with_the_rule_than_without(rule):
    patches, stream = RULES[rule]
    lead = 0
    for done, seed in enumerate(SEEDS, start=1):
        lead += is_right(stream, seed)
        with patched(patches):
            lead -= bool(stream(seed))
        if lead > len(SEEDS) - done:  # the remaining seeds cannot change the verdict
            break
    assert lead > 0


def error_on_a_short_growing_cycle(seed):
    steps = np.arange(144)
    x = 0.1 + 0.6 * steps / 144 + (0.03 + 0.2 * steps / 144) * np.sin(2 * np.pi * steps / 12)
    return rule_streams.error(reconstruct(rule_streams.sent(x, seed, 0.01, 5), drift=False), x)


def error_on_faint_drifting_channels(seed):
    x = motion(50, 6000, 6, 0.03, seed)
    reports = privatize(x, epsilon=3, window=5, bounds=(0, 1), schedule="sparse", seed=seed)
    return rule_streams.error(reconstruct(reports, period_range=(20, 110)), x)


@pytest.mark.parametrize(
    "rule, error",
    [
        ("a last round of fitting", error_on_a_short_growing_cycle),
        ("retune the tracker for a sharper waveform", error_on_faint_drifting_channels),
    ],
)
def test_the_refinement_lowers_the_error(rule, error):
    with patched(OTHERS[rule]):
        without = np.mean([error(seed) for seed in SEEDS])
    assert np.mean([error(seed) for seed in SEEDS]) < 0.98 * without
