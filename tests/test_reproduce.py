"""The committed tables are what the code computes. The quick profile runs in nbs/reproduction.ipynb."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpr_nb.evaluation import datasets
from cpr_nb.evaluation.claims import judge_claims, select
from cpr_nb.evaluation.methods import summarize
from cpr_nb.evaluation.reproduce import EXPERIMENTS, read_results, read_settings, reproduce
from cpr_nb.evaluation.runner import PROFILES, run
from cpr_nb.evaluation.targets import judge_targets

RESULTS = Path(__file__).parent.parent / "results"


def test_without_data_the_tables_say_generated(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("CPR_NB_DATA", raising=False)
    monkeypatch.delenv("CPR_NB_REQUIRE_DATA", raising=False)
    monkeypatch.setenv("CPR_NB_CACHE", str(tmp_path / "empty"))
    tables = reproduce("quick", tmp_path, only="waveforms", workers=1, progress=False, download=False)
    assert tables["waveforms"]["set"].str.startswith("generated_").all()
    judged = tables["targets"].query("met != 'not measured'")
    assert len(judged) and judged["measured"].str.contains("generated stand-ins").all()
    assert "as darwin.csv in" in capsys.readouterr().err
    assert set(datasets.CATALOGUE) <= set(read_settings(tmp_path)["missing"])


@pytest.fixture
def data_required_but_missing(tmp_path, monkeypatch):
    monkeypatch.delenv("CPR_NB_DATA", raising=False)
    monkeypatch.setenv("CPR_NB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setenv("CPR_NB_OFFLINE", "1")
    monkeypatch.setenv("CPR_NB_REQUIRE_DATA", "1")


@pytest.mark.parametrize("guide", ["01_taxi", "02_gait", "04_homes"])
def test_a_guide_fails_when_its_required_data_are_missing(guide, data_required_but_missing):
    cells = json.loads((RESULTS.parent / "nbs" / "00_start" / f"{guide}.ipynb").read_bytes())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    with pytest.raises(datasets.DataUnavailable, match="forbids a stand-in"):
        exec(code, {})


def test_no_table_is_written_when_required_data_are_missing(tmp_path, data_required_but_missing):
    with pytest.raises(datasets.DataUnavailable, match="forbids a stand-in"):
        reproduce("quick", tmp_path, only="waveforms", workers=1, progress=False, download=False)
    assert not list(tmp_path.glob("*.csv"))


def test_the_published_site_requires_the_real_data():
    workflow = (RESULTS.parent / ".github" / "workflows" / "pages.yml").read_text()
    assert 'CPR_NB_REQUIRE_DATA: "1"' in workflow
    assert workflow.index("datasets.load(name)") < workflow.index("make docs")


def test_committed_tables_are_a_complete_full_run():
    records = read_settings(RESULTS)["experiments"]
    assert set(records) == set(EXPERIMENTS)
    assert all(record["profile"] == "full" and not record["failures"] for record in records.values())


def test_committed_verdicts_follow_from_the_committed_tables():
    tables = read_results(RESULTS)
    assert judge_targets(tables).values.tolist() == tables["targets"].fillna("").values.tolist()
    assert judge_claims(tables).values.tolist() == tables["claims"].fillna("").values.tolist()


@pytest.mark.parametrize(
    "experiment, labels",
    [
        ("detection", dict(set="music", family="smooth", window=10, epsilon=3, method="cpr")),
        ("detection", dict(set="raisin", family="jagged", window=10, epsilon=3, method="bayes")),
        ("detection", dict(set="raisin", family="jagged", window=15, epsilon=3, method="bayes_default")),
        ("waveforms", dict(set="darwin", family="smooth", epsilon=2, method="cpr")),
        ("waveforms", dict(set="darwin", family="smooth", epsilon=2, method="lbd")),
        ("waveforms", dict(set="crowdsourced", family="jagged", epsilon=1, method="bayes_sparse")),
        ("streams", dict(stream="nyc_taxi", method="bayes")),
        # These need no data.
        ("coverage", dict(set="period 50, amplitude 0.3", epsilon=2, schedule="dense")),
        ("fleet", dict(devices=300, budgets="mixed")),
    ],
)
def test_committed_cell_is_recomputed(experiment, labels):
    name = labels.get("set", labels.get("stream"))
    if name in datasets.CATALOGUE and not datasets.available(name):
        pytest.skip(f"needs the data set {name}: set CPR_NB_DATA")
    (cell,) = [cell for cell in EXPERIMENTS[experiment](PROFILES["full"]) if labels.items() <= cell.labels.items()]
    fresh = summarize(run([cell], workers=1).rows, list(cell.labels)).iloc[0]
    committed = select(read_results(RESULTS)[experiment], **labels).iloc[0]
    assert fresh["trials"] == committed["trials"]
    # Another processor may round differently, and so tip a near tie in one trial of a hundred.
    assert_allclose(fresh.get("correct", np.nan), committed["correct"], atol=0.011)
    for score in {"rmse", "cosine", "coverage"} & set(fresh.dropna().index):
        assert_allclose(fresh[score], committed[score], rtol=5e-3, err_msg=score)
