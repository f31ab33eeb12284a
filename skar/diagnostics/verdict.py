"""The conclusion of the stationarity check, in words."""

from typing import NamedTuple

from skar.storage.state import stored_as

_REASONS = {
    "unit root": "a unit root cannot be ruled out, so it may wander or trend",
    "mean": "its mean moves",
    "line": "its mean moves along a straight trend",
    "step": "its mean moves, most like a step at row {row}",
    "variance": "its variance changes",
    "acf": "its autocorrelation changes",
}
_REMEDIES = {
    "unit root": "Difference it: diff=1 or diff='auto'.",
    "mean": "Add a regressor for the trend or the step, or use diff=1 if the level wanders.",
    "line": (
        "Add the time as a regressor, such as numpy.arange(n). If the trend may not last, use "
        "diff=1 instead."
    ),
    "step": (
        "Add a regressor that is 0 before that row and 1 from it on, or fit the later rows alone. "
        "For a gradual trend use the time as the regressor. If the level may move again, use "
        "diff=1."
    ),
    "variance": (
        "If the spread grows with the level, fit with box_cox='auto', or box_cox=0 for "
        "logarithms. Otherwise fit the latest segments alone."
    ),
    "acf": "Fit the latest segments alone.",
}
_TOO_SHORT = (
    "The series is too short to tell whether it is stationary: a unit root cannot be ruled out, "
    "and neither can a slow return to a steady mean. Compare diff=0 with diff=1 on held-out rows, "
    "or use diff='auto'."
)


@stored_as("stationarity_findings")
class Findings(NamedTuple):
    """What the check knows beyond its list of problems."""

    period: int = 0  # of the season, if there is one
    pattern: str = ""  # "line" or "step", if the mean moves in that way
    step_row: int = 0
    is_too_short: bool = False


def verdict(
    problems: tuple[str, ...],
    findings: Findings,
    *,
    kpss_pvalue: float,
    variance_pvalue: float,
    step_label: str,
) -> str:
    """The conclusion, its reason and the remedy. ``step_label`` is the step's time, if known."""
    if findings.is_too_short and len(problems) == 1:
        conclusion = _TOO_SHORT
    elif problems:
        names = [findings.pattern or name if name == "mean" else name for name in problems]
        if findings.is_too_short:
            names.remove("unit root")
        row = f"{findings.step_row} ({step_label})" if step_label else findings.step_row
        reasons = "; ".join(_REASONS[name].format(row=row) for name in names)
        conclusion = f"The series is not stationary: {reasons}. {_REMEDIES[names[0]]}"
        if "variance" in names[1:]:
            conclusion += " If the spread grows with the level, also set box_cox='auto'."
        if findings.is_too_short:
            conclusion += " It is too short to tell whether it also has a unit root."
    else:
        conclusion = (
            "The series looks stationary: no test finds a change in its mean, variance or "
            "autocorrelation, and it shows no sign of wandering."
        )
        if kpss_pvalue < 0.05:
            conclusion += " KPSS disagrees, as it often does for a persistent series."
        if variance_pvalue < 0.025:
            conclusion += (
                " Its variance only just passes. If the spread grows with the level, fit with "
                "box_cox='auto'."
            )
        elif not findings.period:
            conclusion += " Fit it as it is."
    if not findings.period:
        return conclusion
    period = findings.period
    return (
        f"The series has a season of {period} rows. Model it with period={period} and "
        "seasonal_diff=1 or ARMARegressor's seasonal orders, or with seasonal dummies or Fourier "
        f"terms as regressors. Apart from the season, t{conclusion[1:]}"
    )
