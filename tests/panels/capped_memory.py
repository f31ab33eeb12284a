"""Panels that would be huge if their gaps were filled. Run this in a process of its own."""

import resource
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skar import ARRegressor, PanelRegressor

ROOM = 500 * 2**20


def cap_memory():
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + ROOM, in_use + ROOM))


def frame_of(ids, times):
    values = np.random.default_rng(0).normal(size=len(ids))
    return pd.DataFrame({"unique_id": ids, "ds": times, "y": values})


def rows_that_are_a_year_off():
    ids, minutes = np.divmod(np.arange(1000 * 20), 20)
    known = frame_of(ids, pd.Timestamp("2024") + pd.to_timedelta(minutes, "min"))
    panel = PanelRegressor().fit(known)
    before = panel.forecast(1).mean
    late = frame_of(np.arange(1000), pd.Timestamp("2025"))
    for call, rows in [
        (panel.update, late),
        (panel.predict, late),
        (panel.predict, late.assign(ds=pd.Timestamp("2023"))),
        (lambda rows: panel.forecast(1, history=rows), pd.concat([known, late])),
    ]:
        with pytest.raises(ValueError, match="steps in all, above the limit"):
            call(rows)
    assert np.array_equal(panel.forecast(1).mean, before)
    assert np.isfinite(panel.predict(late[:1])).all()  # one such gap is within the limit


def one_long_series_beside_short_ones():
    n = 100_000
    ids = np.append(np.zeros(n, int), np.repeat(np.arange(1, 2001), 3))
    with pytest.raises(ValueError, match="steps in all, above the limit"):
        PanelRegressor().fit(frame_of(ids, np.append(np.arange(n), [0, 1, n - 1] * 2000)))
    frame = frame_of(ids, np.append(np.arange(n), [0, 1, 2] * 2000))
    for pooled in (False, True):
        panel = PanelRegressor(ARRegressor(1), pooled=pooled).fit(frame)
        assert np.isfinite(panel.predict(frame)).all()
        forecast = panel.forecast(50)
        assert np.isfinite(forecast.upper).all()
        assert forecast._context.history.size == 200 + 3 * 2000


if __name__ == "__main__":
    cap_memory()
    rows_that_are_a_year_off()
    one_long_series_beside_short_ones()
