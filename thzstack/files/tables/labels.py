"""What the words of a label or a header say about a column."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from thzstack.units import MICROMETRES_IN, TIME_UNITS, comma_is_ambiguous, plain_unit

#: In THz. A wavenumber stands for a frequency.
FREQUENCY_UNITS = {
    "thz": 1.0,
    "ghz": 1e-3,
    "mhz": 1e-6,
    "khz": 1e-9,
    "hz": 1e-12,
    "1/cm": 0.0299792458,
}
#: Units that are not a delay or a length that can be converted. Such an axis is never read as ps.
UNCONVERTIBLE_UNITS = frozenset({"steps", "counts", "inch", "min", "deg", "pixels", "points", "v"})
_UNITS = {*TIME_UNITS, *MICROMETRES_IN, *FREQUENCY_UNITS, *UNCONVERTIBLE_UNITS}

#: Only the start of a header line is searched for a unit, which keeps the patterns fast.
MAX_HEADER_LINE = 200

_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c"}
_WAVENUMBER = re.compile(r"1 ?/ ?cm|cm ?\^?[({]?[-−]1[)}]?|per[ _]cm")

# The words, in lower case, by which a label says what its column holds.
TIME = frozenset({"time", "times", "delay", "delays", "t", "tau", "zeit", "temps", "tiempo"})
STAGE = frozenset({"position", "pos", "stage", "distance", "displacement", "travel", "motor"})
FREQUENCY = frozenset({"frequency", "frequencies", "freq", "frequenz", "wavenumber", "f", "nu"})
ROW_NUMBER = frozenset({"index", "idx", "no", "nr", "num", "number", "row", "point", "id"})
REFERENCE = frozenset({"reference", "ref", "referenz"})
EMPTY_BEAM = frozenset({"baseline", "background", "bg", "empty", "air", "blank"})
SAMPLE = frozenset({"sample", "sam", "samp", "smp"})
SIGNAL = frozenset({"signal", "sig", "field"})
ROLES = REFERENCE | EMPTY_BEAM | SAMPLE | SIGNAL
CHANNEL = frozenset({"signal", "sig", "channel", "ch"})
SCAN = frozenset({"scan", "repeat", "rep", "run", "sweep", "trial", "shot"})
MEAN = frozenset({"mean", "avg", "average", "averaged", "ave"})
NORMALISED = frozenset({"norm", "normalised", "normalized", "normed"})
SPREAD = frozenset({"std", "stdev", "stddev", "sd", "sem", "error", "err", "deviation", "variance"})
SPECTRUM = frozenset({"spectrum", "spectra", "spectral", "spektrum", "fft", "dft", "psd"})
SURROUNDINGS = frozenset({"temperature", "temp", "humidity", "pressure", "timestamp"})
PHASE = frozenset({"phase", "phases", "pha", "ph", "phi", "φ", "arg", "angle", "ang"})
AMPLITUDE = frozenset(
    {"amplitude", "amplitudes", "amp", "ampl", "magnitude", "mag", "abs", "modulus"}
)
POWER = frozenset({"power", "intensity", "transmittance", "reflectance", "transmissivity"}) | {
    "reflectivity"
}
#: These leave open whether they mean an amplitude or a power.
RESPONSE = frozenset({"transmission", "reflection", "trans", "tr", "t", "r", "transfer", "ratio"})
REAL = frozenset({"real", "re"})
IMAGINARY = frozenset({"imaginary", "imag", "im"})
PARTS = REAL | IMAGINARY


def words(label: str) -> list[str]:
    """Return a label's words in lower case, split also where a capital starts one."""
    return re.findall(r"[^\W\d_]+", plain_unit(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)))


def has_word(label: str, vocabulary: Iterable[str]) -> bool:
    """True if the label holds one of the words in the vocabulary."""
    return not set(words(label)).isdisjoint(vocabulary)


def unit_named(word: str) -> str | None:
    """Return the short name of a unit in any spelling, such as psec or micrometres, or None."""
    word = _WAVENUMBER.sub("1/cm", plain_unit(word).rstrip("."))
    for prefix, letter in _PREFIXES.items():
        word = word.replace(prefix, letter)
    word = re.sub(r"met(er|re)s?$", "m", re.sub(r"sec(ond)?s?$", "s", word))
    return word if word in _UNITS else None


def stated_unit(text: str) -> str | None:
    """Return the unit in text that holds nothing else, such as ``mm`` or ``[ps]``, or None.

    Text with a factor, such as ``0.1 mm``, gives None.
    """
    return unit_named(text.strip("[]() "))


def unit_in(label: str) -> str | None:
    """Return the unit in a label like ``Time [ps]``, ``t/fs``, ``x_mm`` or ``delay in ps``."""
    label = unicodedata.normalize("NFKC", label)
    if _WAVENUMBER.search(label.casefold()):
        return "1/cm"
    for bracketed in re.findall(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]", label):
        if unit := unit_named(bracketed.removeprefix("in ")):
            return unit
    # In a title like PTFE_2mm, the unit belongs to the number.
    unnumbered = re.sub(r"^(t|x|time|delay|pos|position)\d+", r"\1", label, flags=re.I)
    for word in reversed(words(re.sub(r"\d[ _-]?[^\W\d_]+", " ", unnumbered))):
        unit = unit_named(word)
        # A lone "s" may mean "sample", and "THz" often describes the signal, not the axis.
        if (
            unit is None
            or unit in UNCONVERTIBLE_UNITS
            or (unit == "thz" and not has_word(label, FREQUENCY))
        ):
            continue
        if len(word) > 1 or re.search(rf"(/|\bin|,) ?{word}$", label):
            return unit
    return None


def scales_unit(label: str) -> bool:
    """True if the label scales its unit, as ``Time (10^-12 s)`` and ``x [0.1 um]`` do."""
    inside = re.findall(r"[(\[/]\s*[x×*]?\s*\d[^()\[\]]*?([^\W\d]+)\s*(?:[)\]]|$)", label)
    units = {unit_named(word) for word in inside}
    return has_word(label, TIME | STAGE | {"x"}) and not units.isdisjoint(
        TIME_UNITS | MICROMETRES_IN
    )


def is_frequency(label: str) -> bool:
    """True if an axis with this label is a frequency."""
    unit = unit_in(label)
    if unit is not None:
        return unit in FREQUENCY_UNITS
    return has_word(label, FREQUENCY) and not has_word(label, TIME | STAGE)


def axis_label_in(header: Iterable[str]) -> str:
    """Return the axis's label and unit from a header line such as ``X unit: ps``, or else ""."""
    key = r"(?:horizontal|x|time|delay)[ _-]?(?:axis[ _-]?)?(?:axis|units?|label)|units?"
    for line in reversed(list(header)):
        line = line[:MAX_HEADER_LINE].strip("#%/! \t\"'")
        if match := re.match(rf"(?:{key})\W*?[:=,;\t][\s:=,;\"]*([^\t,;\"]+)", line, re.I):
            label = match[1]
            label = f"[{label}]" if unit_named(label) else label
        elif match := re.match(
            r"(?:\w+ ?: ?)?((?:[a-z]+[ _])?(?:time|delay|position|pos|stage|frequency|freq|x|t)"
            r"(?:[ _](?:delay|axis|is|line|abs))?"
            r" ?(?:[(\[][^)\]]+[)\]]|(?:/|in |_|,|(?<= )) ?[^\W\d]+\b))(?![^a-z]*\d)",
            line,
            re.I,
        ):
            label = match[1]
        else:
            continue
        if unit_in(label) not in (None, "v"):
            return label
    return ""


def recorded_thickness(metadata: Mapping[str, str], *, of_reference: bool = False) -> float | None:
    """Return the sample's or the reference's thickness in um, as a file's metadata records it.

    It is None unless exactly one thickness is given with a unit.
    """
    thicknesses = set()
    for key, value in metadata.items():
        if not has_word(key, {"thickness"}) or has_word(key, REFERENCE) != of_reference:
            continue
        if has_word(key, SPREAD | {"substrate", "window", "uncertainty", "tolerance"}):
            continue
        match = re.fullmatch(r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*([^\W\d]*)", value.strip(), re.I)
        if match is None or comma_is_ambiguous(match[1]):
            continue
        unit = unit_named(match[2]) if match[2] else unit_in(key)
        if unit in MICROMETRES_IN:
            thicknesses.add(float(match[1].replace(",", ".")) * MICROMETRES_IN[unit])
    thicknesses.discard(0.0)
    return thicknesses.pop() if len(thicknesses) == 1 else None
