"""Each rule of the estimator earns its place: a stream is fitted right with it, and wrong without it."""

from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy.signal import lfilter

from cpr_nb import BayesOptions, pool, privatize, reconstruct
from cpr_nb.selection.choice import _turns as turns
from cpr_nb.bayes.candidates import scan
from cpr_nb.evaluation.generated import SHAPES, tile, wave
from cpr_nb.evaluation.protocol import unit_scale

t = np.arange(6000)


def sine(period, size, n=6000, phase=0):
    return size * np.sin(2 * np.pi * np.arange(n) / period + phase)


def sent(x, seed, noise=0.02, epsilon=4, window=1, **device):
    readings = x + np.random.default_rng([seed, 1]).normal(0, noise, len(x))
    return privatize(readings, epsilon=epsilon, window=window, bounds=(0, 1), seed=seed, **device)


def holds(fit, *periods, tolerance=2e-3):
    return len(fit.periods) == len(periods) and np.allclose(sorted(fit.periods), sorted(periods), rtol=tolerance)


def error(fit, truth):
    return np.sqrt(np.mean((fit.values - truth) ** 2))


def coverage(fit, truth):
    low, high = fit.interval(0.9)
    return np.mean((low <= truth) & (truth <= high))


def steady(reports, **arguments):
    return reconstruct(reports, drift=False, **arguments)


def two_tones(seed):
    x = 0.5 + sine(17, 0.2) + sine(23, 0.17)
    return holds(steady(sent(x, seed), period_range=(4, 400)), 17, 23)


def close_tones(seed):
    x = 0.5 + sine(12.42, 0.25) + sine(12, 0.15)
    return holds(steady(sent(x, seed, epsilon=2), period_range=(4, 400)), 12.42, 12, tolerance=1e-4)


def many_tones(seed):
    x = 0.5 + sine(12.42, 0.25) + sine(23.93, 0.03) + sine(12.66, 0.03) + sine(8.28, 0.02)
    return holds(steady(sent(x, seed), period_range=(4, 400)), 12.42, 23.93, 12.66, 8.28)


def beat(seed):
    return holds(steady(sent(0.5 + sine(24.94, 0.15) + sine(25.78, 0.055), seed), period_range=(4, 400)), 24.94, 25.78)


def weak_day(seed):
    fit = steady(sent(0.4 + sine(24.1, 0.05) + sine(7 * 24.1, 0.25), seed, epsilon=1.1))
    return holds(fit, 7 * 24.1, 24.1) and fit.period == pytest.approx(7 * fit.periods[1], rel=1e-9)


def commuters(seed, n=12_000):
    rng, steps = np.random.default_rng([seed, 5]), np.arange(n)
    work, rest = (
        sum(size * np.exp(-(((steps % 24 - hour) / width) ** 2)) for hour, width, size in peaks)
        for peaks in ([(7.5, 1.1, 1), (17, 1.6, 1), (13, 4, 0.3)], [(14, 4, 0.8)])
    )
    size = (0.45 + 0.2 * np.sin(steps / 1400) + 0.1 * steps / n) * np.exp(
        lfilter([0.035], [1, -0.99], rng.normal(size=n))
    )
    x = np.clip(size * np.where(steps % 168 < 120, work, rest), 0, 1)
    return holds(steady(sent(x, seed, epsilon=1), period_range=(4, 400)), 168, 24)


def two_shifts(seed):
    hour = t % 24
    commutes, leisure = (
        np.exp(-(((hour - 8) / 1.2) ** 2)) + np.exp(-(((hour - 17.5) / 1.5) ** 2)),
        0.7 * np.exp(-(((hour - 14) / 4) ** 2)),
    )
    x = 0.05 + (0.2 + 0.5 * t / 6000) * np.where(t % 168 < 120, commutes, leisure)
    return steady(sent(x, seed, 0.05, 1), period_range=(4, 400)).period == 168


def lighter_weekend(seed):
    x = 0.3 + (0.2 + sine(24, 0.15) + sine(12, 0.05)) * np.where(t % 168 < 120, 1, 0.4)
    return holds(steady(sent(x, seed, epsilon=2), options=BayesOptions(max_cycles=1)), 168, 24)


def weak_week(seed):
    return holds(
        steady(sent(0.5 + sine(24.3, 0.25) + sine(7 * 24.3, 0.036), seed, epsilon=1)), 24.3, 7 * 24.3, tolerance=2e-4
    )


def half_step(seed):
    return holds(steady(sent(0.5 + sine(23.5, 0.1, 3000), seed, epsilon=1)), 23.5)


def short_square(seed):
    return holds(steady(sent(wave("square", 11.36, 6000, 0.2, 0.8), seed)), 11.36)


def short_sawtooth(seed):
    return holds(steady(sent(wave("sawtooth", 7, 6000, 0.1, 0.9), seed, 0, 2.5)), 7)


def nearly_whole(seed):
    return holds(steady(sent(0.5 + sine(50.02, 0.4), seed, epsilon=1)), 50.02, tolerance=1e-4)


def smooth_wandering(seed):
    return holds(steady(sent(unit_scale(np.random.default_rng(seed).normal(size=1500).cumsum().cumsum()), seed)))


def cycles_on_a_rise(seed):
    return holds(steady(sent(0.15 + 0.7 * (t / 6000) ** 3 + sine(850, 0.03), seed, 0.04)), 850, tolerance=0.03)


def rising_level(seed):
    x = 0.3 + 0.4 * t / 6000 + sine(40, 0.1)
    return error(steady(sent(x, seed)), x) < 0.01


def seasonal_size(seed):
    x = 0.5 + sine(24, 0.2) * (1 + sine(2500, 0.5))
    fit = steady(sent(x, seed))
    return holds(fit, 24) and error(fit, x) < 0.01


def outside_the_range(seed):
    fit = steady(sent(wave("square", 24, 3000, 0.2, 0.8), seed), period_range=(2, 20))
    return fit.period is None and "24 steps" in fit.advice


def long_outage(seed):
    x = np.where((t[:2400] < 100) | (t[:2400] >= 2300), 0.5 + sine(24, 0.45, 2400), np.nan)
    return holds(steady(sent(x, seed, epsilon=2)), 24, tolerance=0.015)


def few_cycles(seed):
    return holds(steady(sent(wave("sawtooth", 100, 340, 0.1, 0.9), seed, epsilon=10)), 100, tolerance=0.01)


def noise_free(seed):
    return holds(steady(sent(wave("sawtooth", 41.37, 20_000, 0.1, 0.9), seed, 0, 30), period_range=(4, 200)), 41.37)


def exact_steps(seed):
    return holds(steady(sent(0.5 + t[:590] % 5 / 12, seed, 0, 12), period_range=(2, 20)), 5)


def faint_skew(seed):
    streams = np.random.default_rng(seed).lognormal(-2.2, 0.6, (30, 3000))
    return abs(np.mean([steady(sent(x, k, 0, 1.5), period=24).values - x for k, x in enumerate(streams)])) < 0.008


def jagged(seed, **options):
    x = tile(np.random.default_rng(seed).uniform(size=40), 6000)
    return (
        steady(sent(x, seed, epsilon=0.28), period_range=(10, 200), alpha=1, options=BayesOptions(**options)).period
        == 40
    )


def jagged_and_sparse(seed):
    x = tile(np.random.default_rng(seed).uniform(size=40), 6000)
    return steady(sent(x, seed, 0.02, 2, 60, schedule="sparse"), period_range=(10, 200), alpha=1).period == 40


def forced_on_noise(seed):
    return np.std(steady(sent(np.full(6000, 0.5), seed, 0.3, 0.5), alpha=1).values) < 0.005


def too_faint_to_name(seed):
    x = 0.5 + sine(40, 0.1, 2000)
    fit = steady(sent(x, seed, 0.1, 0.4))
    return fit.period is None and coverage(fit, x) > 0.7


def counts(seed):
    rate = 0.3 + sine(24, 0.25)
    fit = steady(sent(np.random.default_rng(seed).poisson(rate) / 4, seed, 0, 5), period=24)
    return error(fit, rate / 4) < 0.005 and fit.advice is None


def dropouts(seed):
    x = 0.6 + sine(24, 0.2)
    fit = steady(sent(np.where(np.random.default_rng(seed).uniform(size=6000) < 0.1, -1, x), seed), period=24)
    return error(fit, 0.9 * x) < 0.008 and fit.advice is None


def skew_that_follows_the_phase(seed):
    x, chance = 0.3 + sine(24, 0.1), 0.3 * (t % 24 < 6)
    fit = steady(sent(np.where(np.random.default_rng(seed).uniform(size=6000) < chance, 0.9, x), seed), period=24)
    return error(fit, x + chance * (0.9 - x)) < 0.03 and "falls back" in (fit.advice or "")


def blind_near_the_bounds(seed):
    x = 0.15 + sine(24, 0.1)
    readings = np.random.default_rng(seed).exponential(x)
    return coverage(steady(sent(readings, seed, 0, 2, mechanism="square_wave_unit"), period=24), x) > 0.7


def fleet_with_own_levels(seed):
    levels = np.random.default_rng(seed).uniform(0.1, 0.9, 300)
    return holds(
        pool([sent(np.full(500, x), 1000 * seed + k, 0.02, 5, 48, schedule="sparse") for k, x in enumerate(levels)])
    )


def one_sharp_device(seed):
    fleet = [sent(0.5 + sine(24, 0.2, 500), 100 * seed + k, epsilon=1) for k in range(40)]
    return holds(pool([*fleet, sent(0.5 + sine(37, 0.4, 500), seed, 0, 1000)], drift=False), 24)


def talkative_devices(seed):
    few = [sent(np.full(2000, 0.2), 100 * seed + k, window=20, schedule="sparse") for k in range(14)]
    return abs(pool(few + [sent(np.full(2000, 0.8), k) for k in range(6)], drift=False).template[0] - 0.42) < 0.1


def pulses(period, every, n=6000):
    return 0.2 + 0.6 * SHAPES["pulse"](np.cumsum(1 + sine(every, 0.05, n)) / period % 1)


def drifts_at(fit, *periods):
    return fit.drifting and holds(fit, *periods, tolerance=0.04)


def regular_swing(seed):
    return drifts_at(reconstruct(sent(pulses(50, 250), seed, epsilon=2)), 50)


def many_sidebands(seed):
    return drifts_at(reconstruct(sent(pulses(47.3, 263, 8000), seed, 0, 2), period_range=(4, 300)), 47.3)


def wandering_tempo(depth=0.06):
    return np.cumsum(1 + sine(2500, depth) + sine(900, depth / 2)) / 60


def drifting_on_off(seed):
    chance = 0.3 + 0.25 * np.sin(2 * np.pi * wandering_tempo())
    return drifts_at(reconstruct(sent(np.random.default_rng(seed).uniform(size=6000) < chance, seed, 0)), 60)


def ramp(depth, seed, alpha=0.01):
    turns = np.cumsum(np.linspace(1 - depth, 1 + depth, 900)) / 60
    return drifts_at(
        reconstruct(sent(0.2 + 0.6 * (turns % 1), seed, epsilon=3), period_range=(20, 200), alpha=alpha), 60
    )


def brief_drift(seed):
    return ramp(0.04, seed)


def brief_and_wide_drift(seed):
    return ramp(0.1, seed, alpha=1e-9)


def slight_drift(seed):
    return drifts_at(reconstruct(sent(0.5 + 0.3 * np.sin(2 * np.pi * wandering_tempo(0.002)), seed, epsilon=2)), 60)


def drift_beside_a_steady_cycle(seed):
    x = 0.25 + 0.5 * (wandering_tempo(0.02) % 1) + sine(371, 0.12)
    return drifts_at(reconstruct(sent(x, seed, epsilon=2), period_range=(20, 500)), 60, 371)


def steady_in_coloured_noise(seed):
    x = 0.5 + sine(61.3, 0.2, 3000) + lfilter([0.05], [1, -0.8], np.random.default_rng(seed).normal(size=3000))
    with mock.patch("cpr_nb.selection.tempo.hints_of_drift", return_value=[(61.3, 0.02)]):
        return not reconstruct(sent(x, seed), options=BayesOptions(trend=False)).drifting


def nothing(*arguments, **keywords):
    return []


def first(*arguments, **keywords):
    return arguments[0]


def always(answer):
    return lambda *arguments, **keywords: answer


def only(name, keep):
    """The function called `name`, with its answer passed through `keep`."""
    from pkgutil import resolve_name

    function = resolve_name(f"cpr_nb.{name}")
    return {name: lambda *arguments, **keywords: keep(function(*arguments, **keywords))}


def moves_but(name, kind):
    return only(f"selection.choice.{name}", lambda moves: [move for move in moves if move.name[0] != kind])


# Each rule: what takes it away, a stream that needs it, and a seed.
RULES = {
    "drop": ({"selection.choice.drops": nothing}, close_tones, 0),
    "few cycles face the whole trend": ({"bayes.residuals.FEW_CYCLES": 0}, smooth_wandering, 5),
    "a divided cycle must be needless": (
        {"selection.divisions.needless": always(np.inf), "selection.choice.drops": nothing},
        two_shifts,
        1,
    ),
    "nest": (moves_but("divisions", "nest"), weak_day, 0),
    "a dominant divisor is listed": ({"bayes.expected._most_of": nothing}, lighter_weekend, 0),
    "divide": (moves_but("divisions", "divide in 1"), half_step, 0),
    "one cycle is plainly all": (
        only("selection.divisions._shorter_cycles", lambda found: (found[0], False, found[2])),
        short_square,
        1,
    ),
    "divide in two": (moves_but("divisions", "divide in 2"), many_tones, 0),
    "a week is not its own alias": ({"selection.divisions._search_cost": always(np.log(50))}, commuters, 34),
    "no very short fraction": ({"selection.divisions.SHORTEST_FRACTION": 0}, short_sawtooth, 0),
    "a divisor finds its own period": ({"selection.divisions._freed": first}, close_tones, 3),
    "near multiples join": ({"bayes.edits.MOST_NESTED": 0}, weak_day, 4),
    "retime": ({"selection.choice.retimings": nothing}, nearly_whole, 0),
    "trend": ({"selection.choice.trends": nothing}, rising_level, 0),
    "gain": ({"selection.choice.gains": nothing}, seasonal_size, 0),
    "a beat is no gain": ({"selection.choice._white_odds": always(-np.inf)}, beat, 0),
    "repairs first, the trend last": (
        {"selection.choice._turns": lambda choice: [sum(turns(choice), ())]},
        close_tones,
        0,
    ),
    "the trend yields to a new cycle": ({"selection.moves.making_room": first}, cycles_on_a_rise, 0),
    "periods outside the range": (
        {
            "selection.periods.Scope.widest": property(lambda scope: scope.period_range),
            "selection.periods._highest_line": lambda spectrum, scope: scan(spectrum, scope.period_range)[0],
        },
        outside_the_range,
        0,
    ),
    "the highest line": (only("selection.periods._proposals", lambda found: found[:-1]), long_outage, 0),
    "multiples": ({"selection.periods._multiples": nothing}, weak_week, 4),
    "the channel's features": ({"selection.periods.FEATURE_SHARE": 1e-9}, jagged_and_sparse, 0),
    "close calls": ({"selection.periods.CLOSE_CALL": 1e-9}, jagged, 3),
    "rounding is noise": ({"bayes.residuals.ROUNDING": (0, 0)}, noise_free, 0),
    "the trend's wiggles return": (
        {"bayes.residuals.Residuals._wiggles": lambda self, times, period: 0 * times.astype(np.float32)},
        cycles_on_a_rise,
        0,
    ),
    "held cycles leave the residuals": ({"bayes.residuals.without_cycle": first}, exact_steps, 0),
    "an unseen skew": ({"selection.check.UNSEEN_SKEW": 1e-9}, faint_skew, 0),
    "a weak cycle shrinks": ({"selection.choice.expit": always(1)}, forced_on_noise, 0),
    "the band allows for an unseen cycle": ({"selection.doubt.UNSEEN": 0}, too_faint_to_name, 3),
    "the tilted law": ({"bayes.structure._tilted": lambda start: replace(start, log_evidence=-np.inf)}, counts, 0),
    "the shifted law": (only("bayes.structure.learn_shifted", lambda law: replace(law, penalty=np.inf)), dropouts, 0),
    "the check": ({"selection.check.PART_COST": np.inf}, skew_that_follows_the_phase, 0),
    "what reports cannot show": (
        only("selection.check._errors", lambda found: (found[0], 0.0)),
        blind_near_the_bounds,
        0,
    ),
    "devices' own levels": (
        {"bayes.observations.Observations.less_own_levels": lambda obs, row: row},
        fleet_with_own_levels,
        0,
    ),
    "no device outweighs the rest": ({"bayes.fleet.STRONG_DEVICES": 1}, one_sharp_device, 0),
    "the check counts devices": (
        only("selection.estimator.balanced", lambda fleets: fleets[:1] * 2),
        talkative_devices,
        0,
    ),
    "sway": ({"selection.choice.swings": nothing}, regular_swing, 0),
    "sidebands": ({"selection.tempo.MANY_CYCLES": np.inf}, many_sidebands, 0),
    "tracking under a tilted law": (only("selection.tempo._laws", lambda laws: laws[:1]), drifting_on_off, 0),
    "mistiming proposes drift": (
        only("selection.estimator.choose", lambda choice: replace(choice, mistimed=[])),
        slight_drift,
        2,
    ),
    "other cycles stay": ({"selection.tempo._belongs": always(True)}, drift_beside_a_steady_cycle, 0),
    "drift must beat an aimless level": (
        {"selection.tempo.aimless_evidence": always(-np.inf)},
        steady_in_coloured_noise,
        0,
    ),
    "the tracker's lead is evidence": ({"selection.tempo.TRACKER_COST": np.inf}, brief_and_wide_drift, 0),
    "brief streams are tracked": ({"selection.tempo.BRIEF_STEPS": 0}, brief_drift, 1),
}


def without(patches, stream, seed):
    with ExitStack() as stack:
        for name, stand_in in patches.items():
            stack.enter_context(mock.patch(f"cpr_nb.{name}", stand_in))
        return stream(seed)


@pytest.mark.parametrize("rule", RULES)
def test_right_with_the_rule_and_wrong_without(rule):
    patches, stream, seed = RULES[rule]
    assert stream(seed)
    assert not without(patches, stream, seed)
