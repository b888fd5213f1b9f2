"""What the names of a series' files tell: each one's role, its value on the axis, its partner."""

import re
from collections.abc import Iterable, Sequence

from thzstack.app.uploads import last_name
from thzstack.files.tables import labels
from thzstack.files.tables.numbered_names import AXIS_OF_UNIT, natural_key, numbered_axis

_REFERENCE_WORDS = labels.REFERENCE | labels.EMPTY_BEAM | {"bare"}
# A message names so many files, and counts the others.
_MAX_LISTED = 6


def role_in(name: str) -> str | None:
    """Return "reference" or "sample" if a word in a file's name says so, or else None."""
    if labels.has_word(last_name(name), _REFERENCE_WORDS):
        return "reference"
    return "sample" if labels.has_word(last_name(name), labels.SAMPLE) else None


def axis_of(files: Sequence[str]) -> tuple[str, dict[str, float]]:
    """Return the series' axis that numbers in file names give, and each file's value on it.

    For "T_10K.txt" and "T_20K.txt", the axis is named "temperature". The name and the dict are
    empty if the files' names do not differ in a number that can serve as an axis.
    """
    for axis, values in numbered_axis(files, among_others=True).items():
        return axis, dict(zip(files, values.tolist(), strict=True))
    return "", {}


def in_order(files: Iterable[str]) -> list[str]:
    """Return files sorted by the number that varies in their names, or by name if none does."""
    names = sorted(files, key=natural_key)
    _, values = axis_of(names)
    return sorted(names, key=values.__getitem__) if values else names


def partners_by_value(references: Sequence[str], samples: Sequence[str]) -> dict[str, str]:
    """Return, for each sample file, the reference file with the same number in its name.

    A sample without such a reference is left out. Several files with one number pair in their
    order. A number with a unit, such as a temperature, never matches a mere count.
    """
    reference_axis, reference_values = axis_of(references)
    sample_axis, sample_values = axis_of(samples)
    has_unit = not {reference_axis, sample_axis}.isdisjoint(AXIS_OF_UNIT.values())
    if has_unit and reference_axis != sample_axis:
        return {}
    references_at: dict[float, list[str]] = {}
    for file, value in reference_values.items():
        references_at.setdefault(value, []).append(file)
    partners = {}
    for file, value in sample_values.items():
        if references_at.get(value):
            partners[file] = references_at[value].pop(0)
    return partners


def belongs_with(file: str, members: Sequence[str]) -> bool:
    """True if a file is among the files ``members`` of a series, or is named as they are.

    It is always False if there are fewer than two members.
    """
    if len(members) < 2:
        return False
    alike = _named_alike(file, members)
    # With fewer, a member that has the file's own value leaves too few to compare it with.
    has_settled_axis = len(alike) > 3 and axis_of(alike)[1]
    if file in members or not has_settled_axis:
        return bool(alike)
    return _value_among(file, alike) is not None


def joined(members: Sequence[str], new_files: Sequence[str]) -> list[str]:
    """Return a series' files, ``members``, followed by the new ones.

    A new file replaces a member that is named alike and has the same value on the series' axis, as
    when one temperature is measured again.
    """
    new_files = [file for file in new_files if file not in members]
    replaced = set()
    for file in new_files:
        alike = _named_alike(file, members)
        value = _value_among(file, alike)
        replaced |= {member for member, other in axis_of(alike)[1].items() if other == value}
    return [*(file for file in members if file not in replaced), *in_order(new_files)]


def _named_alike(file: str, members: Sequence[str]) -> list[str]:
    """Return those members whose names differ from a file's in nothing but numbers."""
    pattern = _without_numbers(file)
    return [member for member in members if _without_numbers(member) == pattern]


def _value_among(file: str, members: Sequence[str]) -> float | None:
    """Return the value, such as a temperature, that a file's name has in a series.

    ``members`` are the series' files, whose names define its axis. The result is None if the name
    ``file`` gives no value on that axis.

    An axis cannot be read from names that repeat a value, and ``file`` may repeat a member's. So it
    is compared with each half of the members in turn.
    """
    axis, _ = axis_of(members)
    middle = len(members) // 2
    for half in (members[middle:], members[:middle]):
        axis_with_file, values = axis_of([file, *half])
        if axis and axis_with_file == axis:
            return values[file]
    return None


def _without_numbers(name: str) -> str:
    return re.sub(r"[-+]?\d+([.,p]\d+)?", "#", name)


def listed(names: Sequence[str]) -> str:
    """Return names as a phrase such as "a, b and c", or of over six as "a, b and 5 more"."""
    if len(names) > _MAX_LISTED:
        return f"{', '.join(names[:2])} and {len(names) - 2} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
