"""Dates that are written as text."""

import re
from datetime import datetime
from itertools import product

_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d.*)?)?")
_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_QUARTER = re.compile(r"(?P<year>\d{4}) ?q(?P<quarter>[1-4])|q(?P<first>[1-4]) ?(?P<last>\d{4})")
_LIKE_A_DATE = re.compile(
    rf"\d+[-/.]\d+[-/.]\d+|\b{_MONTH.pattern}\W*\d|\d\W*{_MONTH.pattern}\b|q[1-4]\W*\d{{4}}"
    r"|\b[12]\d{3}(\W\d\d?\b|\W?[qmw]\d)|\b\d\d?\W[12]\d{3}\b"
)

# Formats of text whose separators have become single spaces, and whose months have three letters.
_DATES = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"),
    *("%b %d %Y", "%d %b %Y", "%Y %b %d", "%d%b%Y", "%b %d %y", "%d %b %y"),
    *("%b %Y", "%Y %b", "%m %Y", "%Y %m", "%Ym%m", "%b %y", "%G w%V %u"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p")


def is_iso(text: str) -> bool:
    """Whether ``text`` has the form of an ISO date."""
    return bool(_ISO.fullmatch(text))


def looks_like_a_date(text: str) -> bool:
    """Whether a reader would take ``text`` for a date, whether or not it can be parsed."""
    return bool(_LIKE_A_DATE.search(text.lower()))


def readings(texts: list[str], known_format: str | None) -> dict[str, list[datetime]]:
    """The distinct ways to read all of ``texts``, by format. A known format that fits is alone."""
    plain = [_normalised(text) for text in texts]
    if known_format is not None and (moments := _parse(plain, known_format)):
        return {known_format: moments}
    found: dict[str, list[datetime]] = {}
    times = _TIMES[1:] if ":" in plain[0] else _TIMES[:1]
    for date_format in map("".join, product(_DATES, times)):
        moments = _parse(plain, date_format)
        if moments and moments not in found.values() and _is_credible(moments, date_format):
            found[date_format] = moments
    return found


def _normalised(text: str) -> str:
    text = _MONTH.sub(r"\1", _WEEKDAY.sub("", text.lower().strip()))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    text = re.sub(r"[-/.,\s]+", " ", text).strip()
    if found := _QUARTER.fullmatch(text):
        quarter = int(found["quarter"] or found["first"])
        return f"{found['year'] or found['last']} {3 * quarter - 2}"
    return re.sub(r"^(\d{4}) ?(w\d\d?)$", r"\1 \2 1", text)  # a week starts on its Monday


def _parse(texts: list[str], date_format: str) -> list[datetime]:
    try:
        return [datetime.strptime(text, date_format) for text in texts]
    except ValueError:
        return []


def _is_credible(moments: list[datetime], date_format: str) -> bool:
    """Two digits can be a day as well as a year, so such a reading must put the rows in order."""
    if "%y" not in date_format:
        return True
    if date_format == "%b %y" and len({moment.month for moment in moments}) == 1:
        return False
    return sorted(moments) in (moments, moments[::-1])
