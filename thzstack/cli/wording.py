"""The package's messages in the terms of the command line: commands, flags and job keys."""

import re
import tempfile
from pathlib import Path

#: How the name of the temporary folder begins into which an archive is unpacked.
SCRATCH_PREFIX = "thzstack-unpacked-"

_COMMANDS = {
    "read_series": "series",
    "find_thickness": "thickness",
    "fit_dispersion": "fit",
    "fit_model": "fit",
    "extract_joint": "joint",
    "fit_thicknesses": "gauge",
}
_PHRASES = {
    r"Open it with Result\.load": "Give it to `thzstack fit` or `thzstack compare`",
    r"Open it with (\w+\.load)": r"This command cannot use it; in Python, \1 opens it",
    r"written by Result\.save": "written by `thzstack extract -o result.json`",
    r"pass (\w+)= to read_material": r"give \1 beside the material's file in the job",
    r"Unknown\(name=[^)]*\)(?!, or)": 'unknown = "film"',
    r" \(reference= in Python\)": "",
    r"Read it with read_spectrum": "Give it to `thzstack extract` or `thzstack fit` on its own",
    r"Read a reference's and a sample's trace with read_measurement": (
        "Give two traces or two spectra, and the options for a spectrum only with those"
    ),
    r"read it with read_measurement": "leave out the options for a spectrum",
    r"coordinates=": "[series] coordinates = ",
}
# A job has keys of these names, so they become flags only where there is no job.
_FLAGS = {
    r'time_unit = "(\w+)"': r"--time-unit \1",
    r"reverse_time = true": "--reverse-time",
    r"Set headings =": "Set --headings",
    r"(Set|with|in|Leave out|and) headings(?! names)": r"\1 --headings",
    r"frequency_unit(?! beside)": "--frequency-unit",
    r"phase_sign = (-?1)": r"--phase-sign \1",
    r"phase_sign": "--phase-sign",
    r"time_(unit|column)": r"--time-\1",
    r"(with|[Ss]et|give|Leave out|use|--time-column and) (column|name)(?! \d)": r"\1 --\2",
    r"window(?= can leave)": "--window",
}
# Not within a path or a quoted name, which are the user's own words.
_WHOLE_WORDS = r"(?<![/\\'.-])(?:(?<!\w)|(?= )){}(?:(?<==)|(?![\w/\\-]|\.\w))"


def reworded(message: str, *, has_job: bool) -> str:
    """Return a message of the Python library, reworded for a user of the command line.

    Functions become commands, and keywords become job keys or flags. They become flags only if
    ``has_job`` is False, which means that the user gave no job file. A function keeps its name
    where the message gives its command too. The temporary folder of an unpacked archive is removed
    from paths.
    """
    commands = {
        function: f"`thzstack {command}`"
        for function, command in _COMMANDS.items()
        if f"`thzstack {command}`" not in message
    }
    for pattern, words in (commands | _PHRASES | ({} if has_job else _FLAGS)).items():
        message = re.sub(_WHOLE_WORDS.format(pattern), words, message)
    return without_scratch(message)


def without_scratch(message: str) -> str:
    """Return a message without the temporary folder in which an archive was unpacked.

    A file in the archive is then named as in job.zip/sample.txt.
    """
    if SCRATCH_PREFIX not in message:
        return message
    scratch = re.escape(str(Path(tempfile.gettempdir(), SCRATCH_PREFIX)))
    return re.sub(rf"{scratch}\w+[/\\]", "", message)
