"""What kind of series some axes make, which decides how it is drawn and described."""

import re
from collections.abc import Mapping

from thzstack.arrays import Floats
from thzstack.traces.pump_map import delay_axis

#: For the axes that the readers name, what one trace along each is called.
_AXIS_NOUNS = {
    "temperature": "temperature",
    "angle": "angle",
    "index": "trace",
    "number": "trace",
}


def is_pump_map(coordinates: Mapping[str, Floats], *, differential: bool) -> bool:
    """True if a series holds pump-induced changes along one axis, which is the pump's delay."""
    return differential and len(coordinates) == 1 and delay_axis(coordinates) is not None


def is_image(coordinates: Mapping[str, Floats]) -> bool:
    """True if a series has two axes that are both positions, such as x and y, or both counts."""
    kinds = {re.sub(r"^[xyz](?=$|[ _(\[/])|_\d$", "", name.lower()) for name in coordinates}
    return len(coordinates) == 2 and len(kinds) == 1


def series_size(coordinates: Mapping[str, Floats]) -> str:
    """Return the size of a series in English, such as "16 temperatures" or "30 × 30 pixels"."""
    if is_image(coordinates):
        return " × ".join(str(values.size) for values in coordinates.values()) + " pixels"
    counts = []
    for name, values in coordinates.items():
        plural = "" if values.size == 1 else "s"
        noun = "pump delay" if delay_axis({name: values}) else _AXIS_NOUNS.get(name)
        words = f"{noun}{plural}" if noun else f"value{plural} of {name}"
        counts.append(f"{values.size} {words}")
    return " at each of ".join(counts)
