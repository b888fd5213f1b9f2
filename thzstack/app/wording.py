"""The library's messages in the page's words: its tabs and controls, not functions, keys or flags.

This only changes what is shown. No button and no number comes from a message's text.
"""

import re

#: The page's words for the place in a job file with which an error starts.
_PLACES = {
    r"^\[\[layer\]\] (\d+): ": r"Layer \1: ",
    r"^\[\[reference_layer\]\] (\d+): ": r"Reference layer \1: ",
    r"^\[(front|back)\]: ": r"The \1 medium: ",
    r"^(Job|\[\w+\]): ": "",
}
#: Advice that takes other words on the page. These are replaced first, in this order.
_PHRASES = {
    r", or `thzstack (fit|gauge)[^`]*`( with --free)?": "",
    r", or use Measurement in place of from_change": "",
    r" \((reference= in Python|--[a-z-]+|read_series|`thzstack joint` for a job file)\)": "",
    r" \(or pass \w+= to read_material\)": "",
    r", or give coordinates=\S+ to take the values from the names": "",
    r"add --many-references, or give reference in a job's \[series\]": "tick One reference each",
    r"Set reverse_time = true, or remove it if it is set": "Tick Reverse time, or untick it",
    r"reverse_time = true": "tick Reverse time",
    r"set differential = true": "tick Differential",
    r"with differential = true": "and tick Differential",
    r"leave out differential": "untick Differential",
    r"set gate_scanned to true": "choose Stood still: regrid",
    r"with the gate, set it to false": "with the gate, choose Moved with it",
    r"For gate_scanned, give the delays in ps as the coordinates 'pump_delay'": (
        "To regrid, type pump_delay under Axis, and the delays in ps under Its values"
    ),
    r"(Confirm that with|or give) coordinates=\[[^]]*\]": r"\1 the names under Axis",
    r"Set mirror to true": "Under The reference is, choose A mirror",
    r"""the index Unknown\(\), or index = "unknown" in a job file""": "the material Unknown",
    r"a Material such as material\('silicon'\), or Unknown\(\)": "or choose under Material",
    r"conductance is Unknown\(\), or": "conductance is blank if it is unknown, or",
    r"give them one name, as in Unknown.*": (
        "all is well. If not, choose another Material for all but one."
    ),
    r"State it: material\(.*\}, with": "Type normal under its Axis, or",
    r"""give axis = "normal\"""": "type normal under Axis",
    r"Give geometry=Reflection\(\.\.\.\)": "Under Geometry, choose Reflection",
    r"Add it, as in angle = 60": "Type it under Angle",
    r"State sign: ": "Under A mirror's p against s, choose ",
    r"Describe it with reference_layer": "List its layers under Front, back and reference",
    r"""([Ss]et) time_unit = "(\w+)\"""": r"\1 Time unit to \2",
    r"Set headings =": "Set Headings to",
    r"(Set|with|in|Leave out) headings\b": r"\1 Headings",
    r"Read it with read_spectrum": "Choose it as a single sample",
    r"Read a reference's and a sample's trace with read_measurement": (
        "Choose two traces or two spectra, and for traces clear all under Reading a spectrum"
    ),
    r"read it with read_measurement": "clear all under Reading a spectrum",
    r"Leave out time_unit": "Set Time unit to From the file",
    r"Choose one with name\b": "Choose one under Name",
    r"Choose one with column\b": "Choose one under Column",
    r", or give column a list of repeats": ", or choose Repeats",
    r"([Ss]et|time_column and) column\b": r"\1 Column",
    r"if you set a window\b": "if you set a Window",
    r"A tie's formula \(expr\)": "The formula under Tied to",
    r"\bexpr names": "Tied to names",
    r"\b(run|try) find_thickness": "open the Thickness tab",
}
#: The tab or the control that stands for each function or key.
_NAMES = {
    "find_thickness": "the Thickness tab",
    "PhaseBranchExplorer": "the Branches tab",
    "fit_dispersion": "the Dispersion tab",
    "fit_model": "the Fit tab",
    "fit_thicknesses": "the Fit tab",
    "extract_joint": "`thzstack joint`",
    "extract_series": "the choice A series",
    "read_series": "the choice A series",
    "time_unit": "Time unit",
    "frequency_unit": "Frequency unit",
    "phase_sign": "Phase sign",
    "time_column": "Time column",
    "reverse_time": "Reverse time",
    "gate_scanned": "Regridding",
    "thickness_std": "Thickness std",
    "mismatch_std": "Mismatch std",
    "offset_std": "Offset std",
    "delay_std": "Delay std",
    "gain_std": "Gain std",
    "convergence_std": "Convergence std",
}


def without_job_places(error: Exception) -> str:
    """Return an error's text with a start such as "[[layer]] 2:" reworded as "Layer 2:"."""
    text = str(error)
    for pattern, words in _PLACES.items():
        text = re.sub(pattern, words, text)
    return text


def in_page_words(message: str) -> str:
    """Reword a message for a user of the web page.

    Names of Python functions, job-file keys and command-line flags are replaced by those of the
    page's tabs and controls.
    """
    for pattern, words in _PHRASES.items():
        message = re.sub(pattern, words, message)
    for name, control in _NAMES.items():
        # A name inside a path, in quotes or before a suffix is the user's own.
        as_word = rf"(?<![\w/'.-]){name}\b(?!\.\w)(\([^)]*\))?"
        message = re.sub(as_word, control, message)
    return message
