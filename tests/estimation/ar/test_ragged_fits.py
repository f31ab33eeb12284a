"""Each series of a ragged block with holes gets what its own fit gives it."""

import numpy as np
import pytest

from skar.estimation.ar import fit_many
from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.fit_many import BlockEstimates, fit_columns
from skar.estimation.records import ARSettings
from tests.series import CRITERIA, each_closed_form, noise, simulate, walk, with_holes

N = 120


def ordinary(n_series, seed, shares=(0, 0.01, 0.05, 0.15, 0.4), shortest=2):
    """Columns of many kinds and lengths, with padding at both ends."""
    rng, block = np.random.default_rng(seed), np.full((N, n_series), np.nan)
    for column in block.T:
        n, own = rng.integers(shortest, N + 1), rng.integers(1 << 30)
        kinds = [
            simulate([0.6, -0.3], n, own, mean=5),
            simulate([0.2, 0, 0, 0, 0.6], n, own),
            simulate([1.5, -0.8], n, own),
            walk(n, own),
            np.cumsum(walk(n, own)) + noise(n, own + 1) / 10,
            rng.poisson(0.7, n),
        ]
        is_hole = rng.random(n) < rng.choice(shares)
        first = rng.integers(N - n + 1)
        column[first : first + n] = with_holes(kinds[rng.integers(len(kinds))], is_hole)
    return block


def awkward():
    x, t = simulate([0.5], N), np.arange(N)
    holes = [[1], [N - 2], [40, 41, 42, 44, 47], slice(20, 100), slice(0, N, 2), slice(0, N, 3)]
    holes += [slice(None), slice(1, None), slice(2, None), slice(3, None), slice(1, -1)]
    shapes = [0 * t, 0 * t + 0.1, 0.3 * t, np.sin(t), (-1.0) ** t, x + 1e6, x + 1e13, x * 1e-60]
    shapes += [1.1**t + x, np.append(x[:-2], [8, 60]), 1.0 * (t == 30), np.sin(t) + 1e-6 * x]
    columns = [with_holes(x, rows) for rows in holes]
    columns += [with_holes(shape, rows) for shape in shapes for rows in ([0], [29, 70])]
    return np.column_stack(columns)


def fit_or_failure(settings, column):
    if np.isnan(column).all():
        return BlockEstimates.ALL_MISSING
    try:
        return fit_autoregression(settings, column.copy(), np.empty((len(column), 0)))
    except ValueError as error:
        return str(error)


def assert_as_alone(settings, block):
    result = fit_columns(settings, block, warns=True)
    longest = 0
    for i, column in enumerate(block.T):
        alone = fit_or_failure(settings, column)
        if isinstance(alone, str):
            assert (result.failures[i], result.models.order[i]) == (alone, -1)
            continue
        assert i not in result.failures
        assert result.notes.get(i, ()) == alone.notes
        found, expected = result.models.single(i, False), alone.model
        assert (len(found.coef), found.diff) == (len(expected.coef), expected.diff)
        assert not result.models.coef[len(found.coef) :, i].any()
        assert found.coef == pytest.approx(expected.coef, rel=1e-8, abs=1e-8)
        for name in ("sigma2", "marginal_variance"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-8, abs=0)
        small = 1e-8 * np.sqrt(expected.sigma2)
        for name in ("centre", "constant", "marginal_mean"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), 1e-12, small)
        if alone.criterion is not None:
            own, beyond = np.split(result.criterion[:, i], [len(alone.criterion)])
            assert own == pytest.approx(alone.criterion, rel=1e-8)
            assert np.isnan(beyond).all()
            longest = max(longest, len(own))
    assert len(result.criterion) == longest
    return result


CASES = [
    *({"order": name, "diff": [0, 1, "auto"][i % 3]} for i, name in enumerate(CRITERIA)),
    {"order": "aic", "max_order": 6, "diff": 2},
    {"order": "aic", "fit_intercept": False, "diff": "auto"},
    {"order": 0},
    {"order": 0, "fit_intercept": False},
    {"order": 1, "diff": 1},
    {"order": 9},
]


@each_closed_form
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_ordinary_series(method, seed):
    assert_as_alone(ARSettings(method=method, **CASES[seed]), ordinary(40, seed))


@each_closed_form
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_a_block_without_holes_or_padding(method, seed):
    shapes = awkward()
    block = np.hstack([ordinary(12, seed, shares=[0], shortest=N), shapes[:, 11::2]])[1:]
    assert not np.isnan(block).any()
    assert_as_alone(ARSettings(method=method, **CASES[seed]), block)


@each_closed_form
@pytest.mark.parametrize("case", [{"order": "aic"}, {"order": "bic", "diff": "auto"}, {"order": 3}])
def test_awkward_series(method, case):
    assert_as_alone(ARSettings(method=method, **case), awkward())


@pytest.mark.parametrize("method", ["ols", "yule-walker"])
def test_the_notes_are_kept(method):
    block = np.hstack([ordinary(60, 1), awkward()])
    assert assert_as_alone(ARSettings(4, method), block).notes


def test_counts_whose_partial_autocorrelation_is_one_but_for_rounding():
    settings = ARSettings("bic", "yule-walker", fit_intercept=False, diff=2, max_order=3)
    counts = "0 0 nan 0 nan 1 nan nan 1 1 1 1 1 1 nan nan -1 -1 -2 -3 -4 -4 nan nan"
    counts += " -7 -8 -8 nan -9 -10 -11 -12 nan -12 -11 nan -10"
    assert_as_alone(settings, np.array(counts.split(), float)[:, None])


def test_the_choice_of_differences():
    result = assert_as_alone(ARSettings(0, "burg", diff="auto"), ordinary(400, 2))
    assert set(result.models.diff) == {0, 1, 2}


@each_closed_form
@pytest.mark.parametrize("n", [1, 2, 3])
def test_blocks_with_hardly_a_row(method, n):
    block = np.column_stack([noise(n), with_holes(noise(n), 0), np.full(n, np.nan)])
    for diff in (0, 2, "auto"):
        assert_as_alone(ARSettings("aic", method, diff=diff), block)
        assert_as_alone(ARSettings("aic", method, diff=diff), block[:, 2:])


@each_closed_form
def test_a_block_in_many_parts(method, monkeypatch):
    monkeypatch.setattr(fit_many, "_GROUP_VALUES", 400)
    assert_as_alone(ARSettings("aic", method), ordinary(30, 3))


@each_closed_form
@pytest.mark.parametrize("diff", [0, 1, "auto"])
def test_honest_series_stay_in_the_batch(method, diff, monkeypatch):
    rng = np.random.default_rng(0)
    block = np.column_stack([simulate([0.5], 300, seed) for seed in range(50)])
    block[(rng.random(block.shape) < 0.01) | (np.arange(300)[:, None] < np.arange(50))] = np.nan
    monkeypatch.delattr(fit_many, "fit_autoregression")
    assert (fit_columns(ARSettings("bic", method, diff=diff), block).models.order >= 0).all()


@pytest.mark.parametrize("case", [{"lags": (1, 3)}, {"alpha": 2.0}])
def test_settings_that_the_batch_leaves_to_single_fits(case):
    assert_as_alone(ARSettings(3, "ols", **case), ordinary(6, 4))


@pytest.mark.parametrize("case", [{"seasonal_diff": 1, "period": 4}, {"box_cox": 0.0}])
def test_settings_that_the_models_cannot_hold_are_refused(case):
    with pytest.raises(ValueError, match="seasonal_diff or box_cox"):
        fit_columns(ARSettings(1, "burg", **case), np.exp(noise(40)).reshape(20, 2))
