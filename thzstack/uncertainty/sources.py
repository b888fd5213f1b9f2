"""The names under which errors stand in a budget, each with the way to make it smaller."""

from collections.abc import Mapping

import numpy as np

#: In the order in which a budget is shown.
REMEDIES = {
    "noise": "average more scans",
    "tail": "record a longer scan",
    "model": "check the indices and the order of the layers",
    "thickness": "measure the thickness better",
    "substrate": "use the same piece in both scans",
    "fraction": "measure the mixture's volume fraction better",
    "delay": "alternate reference and sample, and record repeats",
    "gain": "alternate reference and sample, and record repeats",
    "beam": "calibrate the convergence, or use a collimated beam",
    "azimuth": "free the crystal's axis in fit_model",
    "echo": "check the thickness with a gauge",
    "misfit": "find why the measurements differ",
    "material": "measure the known material itself, and give that index",
}


def largest_source_phrase(sizes: Mapping[str, float]) -> str:
    """Return a phrase "mostly from ..." that names the largest source of error.

    ``sizes`` has the error from each source, by the source's name. Any known way to reduce that
    error follows in brackets.
    """
    largest = max(sizes, key=lambda name: np.nan_to_num(sizes[name]))
    # Older files tell sources of one kind apart after a colon, as in "material: n of silicon".
    source = largest.partition(":")[0]
    remedy = f" ({REMEDIES[source]})" if source in REMEDIES else ""
    return f"mostly from {source}{remedy}"
