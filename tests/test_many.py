"""Many streams through joblib and through a Dask cluster on loopback, with a bad stream and a dead worker."""

import os
import signal
import threading

import pytest
from numpy.testing import assert_allclose

from cpr_nb import privatize, reconstruct, reconstruct_many
from cpr_nb.evaluation.protocol import wave
from cpr_nb.server.many import Failure, run_each

SETTINGS = dict(period_range=(10, 100), drift=False)


@pytest.fixture(scope="module")
def fleet():
    return [privatize(wave("sine", 20 + k, 2000), epsilon=10, window=5, bounds=(0, 1), seed=k) for k in range(12)]


def assert_same_as_alone(fits, fleet):
    for k, (fit, reports) in enumerate(zip(fits, fleet, strict=True)):
        assert round(fit.period) == 20 + k
        assert_allclose(fit.values, reconstruct(reports, **SETTINGS).values, rtol=1e-12)


def test_joblib_reports_bad_streams_and_fits_the_rest(fleet, tmp_path, monkeypatch):
    fleet[0].save(tmp_path / "first.cpr")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="3 of 15 streams failed"):
        absent, raw, unsendable, *fits = reconstruct_many(
            ["absent.cpr", [0.1, 0.2], threading.Lock(), "first.cpr", *fleet[1:]], workers=2, **SETTINGS
        )
    assert "absent.cpr" in absent.error and "Reports" in raw.error and isinstance(unsendable, Failure)
    assert_same_as_alone(fits, fleet)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    local = dict(host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0", silence_logs=50)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local)
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_dask_loses_nothing_when_a_worker_is_killed(fleet, client, tmp_path):
    from distributed import WorkerPlugin

    class KilledOnThirdJob(WorkerPlugin):
        """The first of this test's workers to start its third job is killed, as the system would kill it."""

        started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 3 and not (tmp_path / "killed").exists():
                (tmp_path / "killed").write_text(str(os.getpid()))
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    before = set(client.run(os.getpid).values())
    client.register_plugin(KilledOnThirdJob())
    streams = {"bad": tmp_path / "absent.cpr", **dict(enumerate(fleet))}
    with pytest.warns(UserWarning, match="1 of 13 streams failed"):
        fits = reconstruct_many(streams, client=client, **SETTINGS)
    assert int((tmp_path / "killed").read_text()) in before
    assert list(fits) == list(streams) and "absent.cpr" in fits.pop("bad").error
    assert_same_as_alone(fits.values(), fleet)


def test_dask_passes_items_as_they_are(client):
    results = dict(run_each(repr, [(len, "task-like"), threading.Lock(), 3, 3], client=client))
    assert isinstance(results.pop(1), Failure)
    assert results == {0: repr((len, "task-like")), 2: "3", 3: "3"}
