"""What a check is: a code, a statistic with its level, an effect on ``valid``, and a text."""

from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.warning import Details, WarningText

Statistic = Callable[..., Iterable["Finding"]]


class Finding(NamedTuple):
    """One failure of a check, in a ``row``: a trace of a series, or an unknown of a joint fit.

    ``points`` marks the frequencies that a check which voids takes from ``valid``; True is all.
    """

    row: int
    details: Details
    points: Flags | bool = True


@attrs.frozen(eq=False)
class Check:
    """One entry of the registry.

    Attributes
    ----------
    code
        The code of its warnings.
    subject
        The class of what it looks at. It runs on every route that has one of those.
    statistic
        A function of the subject, and of the level if there is one, that yields the findings.
    level
        The value of the statistic beyond which the check fails.
    text
        The cause and the remedy: a template for ``str.format``, or a function of the details.
    voids
        Whether the points of its findings are marked as not valid.
    explains
        The codes of later checks that fail as a consequence, and so are not reported beside it.
    last_resort
        Whether it is reported only in a row where no earlier check has named a cause.
    """

    code: str
    subject: type
    statistic: Statistic
    level: float | None
    text: str | Callable[[Details], str]
    voids: bool
    explains: Container[str]
    last_resort: bool

    def findings(self, subject: object) -> list[Finding]:
        """Run this check on ``subject``, and return its failures, if there are any."""
        levels = () if self.level is None else (self.level,)
        with np.errstate(all="ignore"):  # a point without a root is NaN, and fails no comparison
            return list(self.statistic(subject, *levels))

    def warning(self, details: Details) -> WarningText:
        """Return this check's warning, with one failure's ``details`` put into its text."""
        if callable(self.text):
            return WarningText(self.text(details), self.code, details)
        phrases = {"frequencies": frequency_phrase(details)} if "points" in details else {}
        return WarningText(self.text.format(**details, **phrases), self.code, details)


def check(
    code: str,
    subject: type,
    *,
    text: str | Callable[[Details], str],
    level: float | None = None,
    voids: bool = False,
    explains: Container[str] = (),
    last_resort: bool = False,
) -> Callable[[Statistic], Check]:
    """Return a decorator that makes a :class:`Check` of a function yielding failures.

    - ``code`` identifies the check's warnings.
    - ``subject`` is the class of the object that the function examines.
    - ``text`` is the warning: a format template, or a function of a failure's details.
    - ``level`` is a threshold, passed to the function as a second argument unless it is None.
    - ``voids`` says that the failing points are marked as not valid.
    - ``explains`` has the codes of later checks that fail as a consequence, and go unreported.
    - ``last_resort`` reports it only for a trace for which no earlier check has named a cause.
    """
    return lambda statistic: Check(
        code, subject, statistic, level, text, voids, explains, last_resort
    )


def failing_rows(fails: Flags | np.bool_) -> list[int]:
    """Return the positions at which ``fails`` is True, as plain integers."""
    return [int(row) for row in np.flatnonzero(fails)]


def findings_where(fails: Flags, **details: Any) -> Iterator[Finding]:
    """Yield a record of a failed check for each trace or curve that ``fails`` marks.

    Each record holds that trace's number and the ``details``, which are the values that its warning
    will quote. Of an array among them, it gets the element for its own trace.
    """
    for row in failing_rows(fails):
        details_of_row = {
            name: value[row % value.size] if isinstance(value, np.ndarray) else value
            for name, value in details.items()
        }
        yield Finding(row, details_of_row)


def frequency_details(frequency: Floats, marked: Flags) -> dict[str, Any]:
    """Return the count, the lowest and the highest of the ``marked`` frequencies.

    Their keys are "points", "low" and "high".
    """
    chosen = frequency[marked]
    return {"points": chosen.size, "low": chosen[0], "high": chosen[-1]}


def frequency_phrase(details: Details) -> str:
    """Return some frequencies in words, such as "5 frequencies from 0.2 to 1 THz".

    ``details`` comes from :func:`frequency_details`. A warning's template writes ``{frequencies}``
    for this phrase.
    """
    if details["points"] == 1:
        return f"{details['low']:.3g} THz"
    return f"{details['points']} frequencies from {details['low']:.3g} to {details['high']:.3g} THz"


def quoted(names: Iterable[str]) -> str:
    """Return the names as a phrase, such as "'a', 'b' and 'c'"."""
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


class _EveryCode:
    def __contains__(self, code: object) -> bool:
        return True


#: For ``explains``: a failure after which no other check means anything.
EVERY_CODE: Container[str] = _EveryCode()
#: The failures of each check that has been run.
Findings = dict[Check, list[Finding]]
