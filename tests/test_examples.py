import runpy
from pathlib import Path

from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skar import ARRegressor, datasets

ROOT = Path(__file__).parents[1]


def test_the_first_command_reports_what_a_grid_search_finds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "docs" / "examples" / "choose_order.py"))
    x, grid = datasets.load_sunspots().data, {"order": names["selector"].orders_}
    search = GridSearchCV(
        ARRegressor(), grid, cv=TimeSeriesSplit(5), scoring="neg_mean_squared_error"
    ).fit(x, x)
    printed = capsys.readouterr().out
    assert f"Chosen order: {search.best_params_['order']}\n" in printed
    assert f"error: {-search.best_score_:.1f}\n" in printed
    assert f"2009  {search.best_estimator_.forecast(1).mean[0]:5.1f}" in printed
    assert (tmp_path / "choose_order.png").read_bytes().startswith(b"\x89PNG")
