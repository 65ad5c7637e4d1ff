import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp


def logged(path, form, hours):
    times = pd.date_range("2024-01-01", periods=hours, freq="h")
    rain = np.random.default_rng(0).random(hours)
    pd.DataFrame({"when": times.strftime(form), "rain": rain, "flow": rain.cumsum()}).to_csv(
        path, index=False
    )
    return fgp.read_table(path, output="flow", time="when")


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%Y/%m/%d %H:%M",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %H:%M",
    ],
)
def test_a_loggers_local_dates_become_seconds(form, tmp_path):
    data = logged(tmp_path / "log.csv", form, 1000)
    np.testing.assert_array_equal(data.y.t, 3600 * np.arange(1000))


def test_dates_whose_day_could_be_the_month_are_refused(tmp_path):
    with pytest.raises(fgp.InputError, match=r"row 26.*the day first, or the month"):
        logged(tmp_path / "log.csv", "%d/%m/%Y %H:%M", 250)


def test_a_loggers_table_that_is_read_as_many_runs_points_to_the_option(tmp_path):
    logged(tmp_path / "log.csv", "%d.%m.%Y %H:%M", 50)
    with pytest.warns(fgp.TableWarning):
        data = fgp.read_table(tmp_path / "log.csv", output="flow")
    assert len(data.runs) == 50 and any("--time 'when'" in each for each in data.notices)
