"""The paper's method from end to end on a real stream: New York taxi passengers per half hour."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

import cpr_nb

DAY = 48


def test_taxi_is_privatised_saved_loaded_reconstructed_and_plotted(data_folder, tmp_path):
    taxi = pd.read_csv(data_folder / "nyc_taxi.csv", index_col="timestamp", parse_dates=True)["value"]
    bounds = (0, 40_000)
    sent = cpr_nb.privatize(taxi, epsilon=5, window=5, bounds=bounds, seed=0)
    sent.save(tmp_path / "taxi.cpr")
    received = cpr_nb.Reports.load(tmp_path / "taxi.cpr")
    assert_array_equal(received.values, sent.values)

    def error(values):
        return np.sqrt(np.mean((np.asarray(values) - taxi.to_numpy()) ** 2)) / bounds[1]

    fit = cpr_nb.reconstruct(received, method="cpr", period_range=(10, 400))
    print(f"period {fit.period}, RMSE {error(fit.values):.3f} of the bounds; a constant has {error(taxi.mean()):.3f}")
    assert 10 <= fit.period <= 400
    assert fit.values.index.equals(taxi.index)
    assert fit.values.between(*bounds).all()
    fit.plot().savefig(tmp_path / "taxi.png")
    assert (tmp_path / "taxi.png").stat().st_size > 5000

    # Detection is CPR's weak half. Given the day, its template must beat the best constant.
    assert error(cpr_nb.reconstruct(received, method="cpr", period=DAY).values) < error(taxi.mean())
