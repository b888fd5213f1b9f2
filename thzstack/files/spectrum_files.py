"""A spectrum from one file or two. Its warnings are attached but not yet raised."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.errors import InputError, PathLike
from thzstack.files.formats.detection import read_document
from thzstack.files.formats.touchstone import TOUCHSTONE
from thzstack.files.phase_sign import sign_clues
from thzstack.files.sources import TraceLocation, is_list
from thzstack.files.sweep_ratio import ratio_of
from thzstack.files.tables import labels
from thzstack.files.tables.frequency_axis import checked_frequency_unit, spectrum_axis
from thzstack.files.tables.spectrum_columns import (
    Channel,
    channels_in,
    checked_headings,
    chosen_channel,
    headings_remedy,
    with_headings,
)
from thzstack.files.tables.spectrum_headings import S_PARAMETER
from thzstack.files.tables.table import SpectrumError, Table
from thzstack.files.tables.to_sweep import RawSweep, raw_sweep_of
from thzstack.traces.spectrum import Spectrum

#: The options that only a spectrum has, by their names in Python, in a job and as flags.
SPECTRUM_KEYS = ("frequency_unit", "headings", "phase_sign")
#: Values that are mostly above this are no ratio: they are a detector's signal, or per cent.
_MAX_PLAIN_RATIO = 3.0
_SIGN_REMEDY = (
    "Set phase_sign to 1 if a delay makes the phase rise with frequency, as for exp(-iwt), or to "
    "-1 if it makes it fall, as in network analysers and numpy's FFT."
)


class OneSweepError(InputError):
    """A file that was to hold a ratio holds a detector's signal, which needs its reference."""


def _checked_sign(value: object) -> int | None:
    """Return the option ``phase_sign``, which is 1, -1 or None."""
    if value is None:
        return None
    if isinstance(value, bool) or not np.isscalar(value) or value not in (1, -1):
        raise InputError(f"phase_sign cannot be {value!r}. {_SIGN_REMEDY}")
    return 1 if value == 1 else -1


@attrs.frozen
class SpectrumOptions:
    """What the user says of a spectrum's files, where they do not say it themselves."""

    frequency_unit: str | None = attrs.field(default=None, converter=checked_frequency_unit)
    headings: tuple[str, ...] | None = attrs.field(default=None, converter=checked_headings)
    phase_sign: int | None = attrs.field(default=None, converter=_checked_sign)


class SpectrumFile(NamedTuple):
    """A file's table, the sweeps in it, and the one that the user chose, or None."""

    table: Table
    channels: list[Channel]
    column: object
    is_touchstone: bool

    @property
    def chosen(self) -> Channel:
        """The sweep to read, if only one is wanted of this file."""
        return chosen_channel(self.table, self.channels, self.column)

    @property
    def pair(self) -> tuple[Channel, Channel] | None:
        """The reference and the sample, if the file's headings tell of both."""
        references = [channel for channel in self.channels if channel.is_reference]
        others = [channel for channel in self.channels if not channel.is_reference]
        if len(references) != 1 or not others:
            return None
        samples = [channel for channel in others if labels.has_word(channel.name, labels.SAMPLE)]
        candidates = (samples or others) if self.column is None else others
        return references[0], chosen_channel(self.table, candidates, self.column)


def spectrum_location(source: Any, **defaults: Any) -> TraceLocation:
    """Return the file, table and column that a source names; ``defaults`` fill in the last two."""
    if is_list(source) and len(source) == 1:
        (source,) = source
    if is_list(source):
        raise InputError(
            "A spectrum takes one file for the reference and one for the sample, and no list of "
            "repeats. Average those first, or give each as an observation of a joint fit."
        )
    location = TraceLocation.of(source, **defaults)
    if location.time_column is not None:
        raise InputError(f"{location.file} is read as a spectrum. Leave out time_column.")
    return location


def holds_spectrum(location: TraceLocation) -> bool:
    """True if a file's table is a spectrum and no trace. A file that cannot be read is refused."""
    try:
        table = read_document(location.file).table(location.name)
    except SpectrumError:
        return True
    return location.time_column is None and spectrum_axis(table) is not None


def lacks_reference(path: PathLike) -> bool:
    """True if a spectrum's file plainly holds one sweep of a detector's signal, and no ratio."""
    try:
        load_spectrum([TraceLocation(path)], SpectrumOptions())
    except InputError as error:
        return isinstance(error, OneSweepError)
    return False


def open_spectrum(location: TraceLocation, options: SpectrumOptions) -> SpectrumFile:
    """Read a file, and tell its sweeps by their headings, or by those in ``options``."""
    document = read_document(location.file, as_spectrum=True)
    table, is_touchstone = document.table(location.name), document.format == TOUCHSTONE
    if options.headings is not None:
        if is_touchstone:
            raise InputError(
                f"{table.source} is a Touchstone file, which says what it holds. Leave out "
                "headings; to choose an S parameter, use column."
            )
        table = with_headings(table, options.headings)
    return SpectrumFile(table, channels_in(table), location.column, is_touchstone)


def load_spectrum(locations: Sequence[TraceLocation], options: SpectrumOptions) -> Spectrum:
    """Read a reference and a sample from a file each, or one file that holds both or a ratio."""
    files = [open_spectrum(location, options) for location in locations]
    if len(files) == 1 and (pair := files[0].pair):
        files, channels = files * 2, list(pair)
    else:
        channels = [file.chosen for file in files]
    sweeps = [
        raw_sweep_of(file.table, channel, options.frequency_unit)
        for file, channel in zip(files, channels, strict=True)
    ]
    if len(sweeps) == 1:
        _check_is_ratio(sweeps[0], files[0].table, channels[0])
    elif np.array_equal(sweeps[0].values, sweeps[1].values):
        raise InputError(
            f"The reference ({sweeps[0].source}) and the sample ({sweeps[1].source}) are the same "
            "sweep. Check each one's file and column."
        )
    ratio = ratio_of(*sweeps) if sweeps[1:] else sweeps[0]
    remarks: dict[str, Any] = {"source": ratio.source, "warnings": ratio.warnings}
    if not ratio.has_phase:
        return Spectrum.from_power(
            ratio.frequency, ratio.values, ratio.std, notes=ratio.notes, **remarks
        )
    spectrum = Spectrum(ratio.frequency, ratio.values, ratio.std, **remarks)
    if options.phase_sign is not None:
        sign, reason = options.phase_sign, "as it was set"
    elif any(file.is_touchstone for file in files):
        sign, reason = -1, "as Touchstone has it"
    else:
        sign, reason = _sign_from_data(spectrum, is_analysers=channels[-1].is_s_parameter)
    note = f"A delay makes the file's phase {'rise' if sign > 0 else 'fall'} (phase_sign = {sign})"
    assert spectrum.transfer is not None
    return attrs.evolve(
        spectrum,
        transfer=spectrum.transfer if sign > 0 else spectrum.transfer.conj(),
        notes=[*ratio.notes, *_notes_on_reference(channels), f"{note}, {reason}."],
    )


def _notes_on_reference(channels: Sequence[Channel]) -> list[str]:
    """Return a note on what a lone S parameter is taken relative to, which no file says."""
    named = S_PARAMETER.search(channels[0].name)
    if len(channels) > 1 or not named:
        return []
    if len(set(filter(None, named.groups()))) == 1:
        return [
            f"{named[0]} is taken as already divided by its reference, such as a mirror. If it is "
            "calibrated so that a mirror gives -1, give the mirror's sweep as the reference."
        ]
    return [
        f"{named[0]} is taken as already divided by the empty holder's. If it is calibrated to the "
        "sample's faces, n comes out wrong by about 1: give the holder's sweep as the reference."
    ]


def _check_is_ratio(sweep: RawSweep, table: Table, channel: Channel) -> None:
    """Refuse a lone sweep that holds a detector's signal or per cent, and not a plain ratio."""
    column, typical = channel.columns[0], float(np.median(np.abs(sweep.values)))
    is_large = typical > _MAX_PLAIN_RATIO and not labels.has_word(column.label, {"ratio"})
    if not (is_large or sweep.signal_unit or channel.is_reference):
        return
    if is_large and not sweep.signal_unit:
        part = next(iter(channel.parts))
        remedy = headings_remedy(table, column, [f"{part} (%)", f"{part} ratio"])
        raise OneSweepError(
            f"{table.source}: column {column} is mostly above {_MAX_PLAIN_RATIO:g}, so it seems no "
            f"ratio of a sample to a reference. If it is one sweep, give the other's file too. "
            f"{remedy}, if it is a ratio in per cent or a large one."
        )
    raise OneSweepError(
        f"{table.source}: column {column} is one sweep, and no ratio of a sample to a reference. "
        "Give the reference's file and the sample's."
    )


def _sign_from_data(spectrum: Spectrum, *, is_analysers: bool) -> tuple[int, str]:
    """Return 1 if a delay makes a spectrum's phase rise, or else -1, and the reason in words.

    ``is_analysers`` says that its columns are headed as S parameters. It is refused if nothing
    tells the sign, or if two things disagree.
    """
    assert spectrum.transfer is not None
    clues = sign_clues(spectrum.frequency, spectrum.transfer)
    reasons = {
        "it is headed as a network analyser's": -1 if is_analysers else 0,
        f"the sample then delays the wave by {abs(clues.delay):.3g} ps": clues.of_delay,
        "the echoes then follow the main pulse": clues.of_echoes,
    }
    reasons = {reason: sign for reason, sign in reasons.items() if sign}
    signs = set(reasons.values())
    if len(signs) != 1:
        both = " but ".join(f"{sign} since {reason}" for reason, sign in reasons.items())
        cause = f"It could be {both}" if signs else "It shows neither a clear delay nor echoes"
        raise InputError(
            f"{spectrum.source} does not tell the sign of its phase. {cause}. {_SIGN_REMEDY}"
        )
    reason = f"since {' and '.join(reasons)}"
    if not (is_analysers or clues.of_echoes):
        reason += ". If it may come early, as in reflection or if the files are swapped, check this"
    return signs.pop(), reason
