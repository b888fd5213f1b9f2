"""Where the finished chunks of a series go: into memory, or straight into a saved result."""

from collections.abc import Iterator, Sequence
from typing import Any

from thzstack.arrays import Integers
from thzstack.batch.mapping import Findings, SeriesRun, WarningTally
from thzstack.checks.units import SLIP_CODES
from thzstack.errors import PathLike
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.results.series import SeriesResult, saved_as, saving_rows, unfilled_arrays
from thzstack.sample.stack import Stack
from thzstack.warning import WarningText, passed_on


def _series_warnings(
    tally: WarningTally, mapped: SeriesRun, typical: Sequence[WarningText]
) -> list[str]:
    """Return the warnings for the result of a whole series.

    They are those from reading the files of the series ``mapped``, one for each kind of warning
    that ``tally`` has counted among the traces, and any others in ``typical``, which one typical
    trace gave when it was fitted alone.
    """
    of_typical = [
        passed_on("In a typical trace: ", text)
        for text in typical
        if text.code not in tally.counts and text not in mapped.warnings
    ]
    # A slip in the input is the cause of the flags, so it stands before them.
    slips = [text for text in of_typical if text.code in SLIP_CODES]
    return [*mapped.warnings, *slips, *tally.warnings(mapped), *of_typical]


def gathered(
    chunks: Iterator[tuple[Integers, Findings]],
    mapped: SeriesRun,
    stack: Stack,
    settings: Settings,
    typical: Sequence[WarningText],
    output: PathLike | None,
) -> SeriesResult:
    """Return a series' result, assembled from chunks of traces that come in any order.

    Each chunk is its traces' flat indices and their results. ``mapped`` holds the series that was
    fitted and its reference. ``typical`` holds the warnings of one typical trace. Each chunk is
    written to the file ``output`` as it comes, or is kept in memory if that is None.
    """
    series = mapped.series
    other_fields: dict[str, Any] = {
        "frequency": frequencies_of(settings),
        "coordinates": series.coordinates,
        "names": series.names,
        "differential": series.differential,
        "stack": stack,
        "settings": settings,
    }
    tally = WarningTally()
    if output is not None:
        with saving_rows(output, series.shape, other_fields) as put:
            for rows, part in chunks:
                put(rows, part.arrays, tally.add(rows, part.flags))
            other_fields["warnings"] = _series_warnings(tally, mapped, typical)
        return saved_as(output, other_fields)
    whole = Findings(unfilled_arrays(stack, mapped.count, other_fields["frequency"].size))
    flag_of_row: dict[int, WarningText] = {}
    for rows, part in chunks:
        whole.put(rows, Findings(part.arrays))
        flag_of_row |= {
            int(rows[position]): flag for position, flag in tally.add(rows, part.flags).items()
        }
    return SeriesResult(
        **{name: values.reshape(*series.shape, -1) for name, values in whole.arrays.items()},
        flags={mapped.index_of_row(row): flag_of_row[row] for row in sorted(flag_of_row)},
        warnings=_series_warnings(tally, mapped, typical),
        **other_fields,
    )
