"""Studies of real cohorts: gaps, own dates and unequal lengths, and the standard methods as oracles."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

from cpr_nb import Fit, Study, compare, pool, privatize, regress

pytestmark = pytest.mark.filterwarnings("ignore:the recording fills little")

START = pd.Timestamp("2025-01-06")
SETTINGS = dict(epsilon=20, window="1D", bounds=(0, 100), step="30min", period="1D", devices=100)


def dated(days=14, **changes):
    return Study(**SETTINGS | changes, start=START, end=START + pd.Timedelta(days=days))


def hour_of(times):
    return np.asarray(times.hour + times.minute / 60)


def person(level=32, amplitude=20, crest=14, days=14, start=START, step="30min"):
    times = pd.date_range(start, start + pd.Timedelta(days=days), freq=step, inclusive="left")
    return pd.Series(level + amplitude * np.cos((hour_of(times) - crest) * np.pi / 12), times)


def pooled(study, people, rng):
    return pool(study.release(readings, seed=int(rng.integers(2**62))) for readings in people)


def assert_holds(row, truth, within):
    """The interval holds the truth, and reaches no further than `within` from it."""
    assert truth - within < row["low"] <= truth <= row["high"] < truth + within, dict(row)


def test_nights_off_make_no_difference():
    rng = np.random.default_rng(0)

    def without_some_nights(readings):
        is_off = np.repeat(rng.random(14) < 0.3, 48)
        return readings[~(is_off & (readings.index.hour < 8))]

    worn = pooled(dated(), (person(rng.normal(32, 4)) for _ in range(100)), rng)
    off = pooled(dated(), (without_some_nights(person(rng.normal(32, 4))) for _ in range(100)), rng)
    difference = compare(worn, off, level=0.99)
    for name, within in {"mean": 3.5, "amplitude": 3.5, "acrophase": 0.7}.items():
        assert_holds(difference.loc[name], 0, within)


def unequal_lengths():
    return [person(30, days=14) for _ in range(50)] + [person(60, days=3) for _ in range(50)]


def test_with_a_length_people_count_alike():
    fit = pooled(Study(**SETTINGS, length="3D"), unequal_lengths(), np.random.default_rng(0))
    assert_holds(fit.rhythm(level=0.99).loc["mean"], 45, within=7)
    assert "counts each device" not in fit.summary()


def test_without_a_length_the_fit_says_whom_it_counts():
    fit = pooled(dated(), unequal_lengths(), np.random.default_rng(0))
    assert_holds(fit.rhythm(level=0.99).loc["mean"], (14 * 30 + 3 * 60) / 17, within=5)
    assert "counts each device by the time" in " ".join(fit.summary().split())


@cache
def staggered():
    """32 controls and 23 patients, a fortnight each within four years. The patients' mean is lower by 44."""
    rng = np.random.default_rng(0)
    groups = []
    for count, mean in ((32, 224), (23, 180)):
        levels = rng.normal(0, 30, count)
        starts = START + pd.to_timedelta(rng.integers(0, 24 * 1440, count), "h")
        people = zip(mean + levels - levels.mean(), starts, strict=True)
        groups.append([person(level, 100, start=start, step="1h") for level, start in people])
    return groups


WRISTS = dict(bounds=(0, 1000), step="1h", devices=55)


def test_people_on_their_own_dates_are_compared_with_a_length():
    rng = np.random.default_rng(0)
    study = Study(**SETTINGS | WRISTS, length="12D")
    difference = compare(*(pooled(study, group, rng) for group in staggered()), level=0.99)
    assert_holds(difference.loc["mean"], -44, within=55)
    assert_holds(difference.loc["acrophase"], 0, within=2)


def test_a_dated_study_of_mostly_gaps_warns_and_claims_no_difference():
    rng = np.random.default_rng(0)
    study = dated(4 * 365, **WRISTS)
    with pytest.warns(UserWarning, match="mostly gaps"):
        fits = [pooled(study, group, rng) for group in staggered()]
    row = compare(*fits, level=0.99).loc["mean"]
    assert row["low"] < -44 < row["high"]


@pytest.mark.parametrize("case", ["own dates", "unequal lengths"])
def test_sparse_reports_give_the_mean_of_the_people(case):
    people = [readings for group in staggered() for readings in group]
    if case == "unequal lengths":  # and the few who go on are the most active
        levels = np.sort([readings.mean() for readings in people])
        lengths = np.where(np.arange(55) < 50, 14, 120)
        people = [person(level, 100, days=days, step="1h") for level, days in zip(levels, lengths, strict=True)]
    settings = dict(epsilon=5, window="1D", bounds=(0, 1000), schedule="sparse")
    fit = pool([privatize(readings, seed=seed, **settings) for seed, readings in enumerate(people)], period="1D")
    truth = np.mean([readings.mean() for readings in people])
    mean = fit.rhythm(level=0.99).loc["mean"]
    assert_holds(mean, truth, within=70)
    assert_allclose(fit.profile()["value"].mean(), mean["value"], atol=2)


def test_a_cycle_that_is_not_detected_is_estimated_and_differs_from_no_other():
    rng = np.random.default_rng(0)
    clear = pooled(dated(), (person(amplitude=3) for _ in range(100)), rng)
    faint = pooled(dated(epsilon=0.5), (person(amplitude=3) for _ in range(20)), rng)
    assert clear.period and not faint.period
    table = faint.rhythm(level=0.99)
    assert table.loc["amplitude", "value"] > 0
    assert table.loc["amplitude", "low"] < 3 < table.loc["amplitude", "high"]
    assert table.loc["acrophase", "high"] - table.loc["acrophase", "low"] == 48
    assert (compare(clear, faint)["p_value"].filter(regex="amplitude|acrophase|time") > 0.01).all()


@pytest.mark.filterwarnings("ignore:the study is mostly gaps")
@pytest.mark.parametrize("hours, epsilon", [((0, 6, 12, 18), 20), ((8, 12, 16, 20), 1000)])
def test_four_readings_a_day_give_the_whole_amplitude(hours, epsilon):
    readings = person(step="1h")
    readings = readings[readings.index.hour.isin(hours)]
    study = dated(step="1h", epsilon=epsilon, way="summary")
    table = pooled(study, [readings] * 100, np.random.default_rng(0)).rhythm(level=0.99)
    assert table.loc["amplitude", "low"] < 20 < table.loc["amplitude", "high"]
    assert abs(table.loc["amplitude", "value"] - 20) < 4


def test_a_weekly_band_holds_a_weekend_that_peaks_later():
    rng = np.random.default_rng(0)
    times = person(days=49).index
    peak = np.where(times.day_of_week < 5, 18, 22)
    week = pd.Series(10 + 25 * np.exp(4 * (np.cos((hour_of(times) - peak) * np.pi / 12) - 1)), times)
    study = dated(49, epsilon=2, devices=537, period=["1D", "7D"])
    band = pooled(study, (week * rng.uniform(0.5, 1.5) for _ in range(537)), rng).profile("7D")
    truth = week.to_numpy()[: 7 * 48]
    is_held = ((band["low"] <= truth) & (truth <= band["high"])).to_numpy()
    assert is_held[5 * 48 :].mean() > 0.6 and is_held.mean() > 0.85
    assert np.mean(band["high"] - band["low"]) < 20


def test_studies_of_different_cycles_are_not_compared():
    rng = np.random.default_rng(0)
    day, half = (pooled(dated(period=period), [person()] * 20, rng) for period in ("1D", "12h"))
    for fits in ((day, half), (half, day)):
        with pytest.raises(ValueError, match="share no cycle"):
            compare(*fits)


@cache
def exact():
    """Forty people's all but exact releases, pooled; their covariates; and each one's own cosinor fit."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": ["a", "b"] * 20, "age": rng.uniform(20, 70, 40)}, [f"p{k}" for k in range(40)])
    study = dated(epsilon=1e5, way="summary", harmonics=4)
    releases = {}
    for seed, (name, row) in enumerate(table.iterrows()):
        level = rng.normal(60 - 0.3 * row["age"], 4)
        readings = person(level, rng.normal(18, 3), rng.normal(14 + 2 * (row["group"] == "b"), 1))
        readings += rng.normal(0, 2, len(readings))
        angles = hour_of(readings.index) * np.pi / 12
        columns = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        table.loc[name, ["mesor", "cos", "sin"]] = np.linalg.lstsq(columns, readings)[0]
        releases[name] = study.release(readings, seed=seed)
    return pool(releases), table


def test_without_noise_the_rhythm_is_the_population_mean_cosinor():
    """The formulas are those of Bingham and others (1982)."""
    fit, table = exact()
    t = student.ppf(0.95, 39)
    points = (table["cos"] + 1j * table["sin"]).to_numpy()
    amplitude, angle = np.abs(points.mean()), np.angle(points.mean())
    turned = points * np.exp(-1j * angle)
    (along, both), (_, across) = np.cov(turned.real, turned.imag) / 40
    root = t * np.sqrt(across * amplitude**2 - t**2 * (along * across - both**2))
    limits = np.arctan((-(t**2) * both + np.array([-root, root])) / (amplitude**2 - t**2 * along))
    expected = {
        "mean": table["mesor"].mean() + np.array([0, -t, t]) * table["mesor"].sem(),
        "amplitude": amplitude + np.array([0, -t, t]) * np.sqrt(along),
        "acrophase": (angle + np.append(0, limits)) % (2 * np.pi) * 24 / np.pi,
    }
    rhythm = fit.rhythm()
    for name, (value, low, high) in expected.items():
        assert_allclose(rhythm.loc[name, "value"], value, atol=0.002 * (high - low))
        assert_allclose(rhythm.loc[name, ["low", "high"]], [low, high], atol=0.04 * (high - low))


@pytest.mark.parametrize("formula", ["group + age", "0 + group", "group * age"])
def test_without_noise_the_regression_is_that_of_each_persons_coefficients(formula):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    fit, table = exact()
    expected = ols(f"mesor ~ {formula}", table).fit(cov_type="HC2")
    influences = np.linalg.pinv(expected.model.exog)
    to_residuals = np.eye(40) - expected.model.exog @ influences
    effects = regress(fit, formula, table)
    means = effects.xs("mean", level=1)
    assert len(means) == len(expected.params)
    for term, influence in zip(expected.params.index, influences, strict=True):
        scaled = influence / np.sqrt(np.diag(to_residuals))
        form = np.outer(scaled, scaled) * to_residuals
        freedom = np.trace(form) ** 2 / np.sum(form**2)  # Bell and McCaffrey (2002)
        low, high = student.interval(0.9, freedom, expected.params[term], expected.bse[term])
        assert_allclose(means.loc[term, "value"], expected.params[term], atol=0.002 * (high - low))
        assert_allclose(means.loc[term, ["low", "high"]], [low, high], atol=0.04 * (high - low))

    if formula == "group + age":
        typical = pd.DataFrame({"group": ["a", "b"], "age": table.query("group == 'a'")["age"].mean()})
        cos, sin = (ols(f"{name} ~ {formula}", table).fit().predict(typical).to_numpy() for name in ("cos", "sin"))
        a, b = cos + 1j * sin
        changes = [abs(b) - abs(a), np.angle(b / a) * 24 / np.pi]
        assert_allclose(effects.loc["group[T.b]"].loc[["amplitude", "acrophase"], "value"], changes, atol=0.01)


def test_ids_survive_saving_and_pickling(tmp_path):
    fit, table = exact()
    fit.save(tmp_path / "fit")
    expected = regress(fit, "group + age", table)
    for copy in (Fit.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert list(copy.ids) == list(table.index)
        assert_allclose(regress(copy, "group + age", table[::-1]), expected)


def test_a_cycle_of_two_steps_has_an_amplitude():
    settings = dict(epsilon=20, window=1, bounds=(0, 100))
    fleet = [privatize(np.tile([52.0, 12.0], 30), seed=seed, **settings) for seed in range(10)]
    assert_holds(pool(fleet, period=2, drift=False).rhythm(level=0.99).loc["amplitude"], 20, within=3)
