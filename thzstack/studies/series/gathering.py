"""Where the finished chunks of a series go: into memory, or straight into a saved result."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from thzstack.arrays import Integers
from thzstack.errors import PathLike
from thzstack.extraction.checks.unit_checks import SLIP_CODES
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult, saved_as, saving_rows
from thzstack.studies.mapping import Findings, Mapped, Tally
from thzstack.studies.series.batch import blank_findings
from thzstack.warning import WarningText, passed_on


class _Sink(Protocol):
    def __call__(
        self, rows: Integers, arrays: Mapping[str, Any], flags: Mapping[int, WarningText]
    ) -> None: ...


def _warnings(tally: Tally, mapped: Mapped, typical: Result) -> list[str]:
    of_typical = [
        passed_on("In a typical trace: ", text)
        for text in typical.warnings
        if text.code not in tally.counts and text not in mapped.warnings
    ]
    # A slip in the input is the cause of the flags, so it stands before them.
    slips = [text for text in of_typical if text.code in SLIP_CODES]
    return [*mapped.warnings, *slips, *tally.warnings(mapped), *of_typical]


def gathered(
    chunks: Iterator[tuple[Integers, Findings]],
    mapped: Mapped,
    typical: Result,
    output: PathLike | None,
) -> SeriesResult:
    """The result of all the chunks, which may come in any order."""
    series = mapped.series
    rest: dict[str, Any] = {
        "frequency": typical.frequency,
        "coordinates": series.coordinates,
        "names": series.names,
        "differential": series.differential,
        "stack": typical.stack,
        "settings": typical.settings,
    }

    def fill(sink: _Sink) -> None:
        tally = Tally()
        for rows, part in chunks:
            sink(rows, part.arrays, tally.add(rows, part.flags))
        rest["warnings"] = _warnings(tally, mapped, typical)

    if output is not None:
        with saving_rows(output, series.shape, rest) as put:
            fill(put)
        return saved_as(output, rest)
    whole = blank_findings(mapped.count, typical.frequency.size)
    found: dict[int, WarningText] = {}

    def keep(rows: Integers, arrays: Mapping[str, Any], flags: Mapping[int, WarningText]) -> None:
        whole.put(rows, Findings(dict(arrays)))
        found.update({int(rows[at]): flag for at, flag in flags.items()})

    fill(keep)
    return SeriesResult(
        **{name: values.reshape(*series.shape, -1) for name, values in whole.arrays.items()},
        flags={mapped.place_of(row): found[row] for row in sorted(found)},
        **rest,
    )
