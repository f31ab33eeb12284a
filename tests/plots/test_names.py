"""The names of series in the plots of forecasts."""

import pandas as pd

from skar import ARRegressor, PanelRegressor
from tests.frames import long_frame
from tests.series import AR2

IDS = ["$5_to_$10", "warehouse/north-east/" * 5 + "bin 1", "WAREHOUSE_MW_" * 5 + "bin 2"]


def test_ids_stay_text_and_stay_apart():
    frame = long_frame(3, 30)
    frame["unique_id"] = [IDS[int(key[1:])] for key in frame["unique_id"]]
    forecast = PanelRegressor().fit(frame).forecast(3)
    displays = forecast.plot(series=IDS)
    displays.figure_.draw_without_rendering()
    assert isinstance(displays, list)
    labels = [ax.yaxis.label for ax in displays.axes_]
    assert labels[0].get_text() == forecast.plot(series=IDS[0]).ax_.get_ylabel() == IDS[0]
    assert [each.get_text()[-5:] for each in labels[1:]] == ["bin 1", "bin 2"]
    for label, ax in zip(labels, displays.axes_, strict=True):
        assert label.get_window_extent().height <= ax.get_window_extent().height


def test_a_named_series_labels_its_axis():
    sales = pd.Series(AR2, name="sales")
    for model in (ARRegressor().fit(sales[:99]).update(sales[99:]), ARRegressor().fit(AR2, sales)):
        assert model.forecast(2).plot().ax_.get_ylabel() == "sales"
    assert model.forecast(2, history=AR2).plot().ax_.get_ylabel() == "sales"
    assert ARRegressor().fit(AR2).forecast(2).plot().ax_.get_ylabel() == "Value"
