"""A pipeline that drops the dates, where the values show that rows are misplaced."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skar import ARRegressor
from tests.inputs.cases import X, s, says

STEPS = np.arange(600)


@pytest.mark.parametrize(
    ("frame", "rows", "sign"),
    [
        (X, slice(100, 110), "those of known rows"),
        (X.assign(y=s + STEPS), slice(450, 460), "would jump"),
        (X.assign(t=STEPS), slice(403, 404), "keeps time"),
        (X.assign(weekday=s.index.day_of_week), slice(403, 410), "keeps time"),
    ],
)
def test_misplaced_rows_are_mentioned(frame, rows, sign):
    model = make_pipeline(StandardScaler(), ARRegressor()).fit(frame[:400], frame["y"][:400])
    model.predict(frame[400:])
    model.predict(frame[:400])
    with says(f"{sign}.*set_output"):
        model.predict(frame[rows])
    model.set_output(transform="pandas").fit(frame[:400], frame["y"][:400]).predict(frame[rows])


def test_bare_rows_may_follow_a_model_that_was_given_its_dates():
    ARRegressor().fit(s).predict(s.to_numpy()[100:110])
    ARRegressor().fit(X.to_numpy(), pd.Series(s.to_numpy())).predict(X.to_numpy()[100:110])
