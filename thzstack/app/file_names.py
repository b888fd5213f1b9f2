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
    """Return the name of the axis that the files' names give, and each file's value on it.

    Both are empty if the names do not differ in a number that can serve as an axis.
    """
    for axis, values in numbered_axis(files, among_others=True).items():
        return axis, dict(zip(files, values.tolist(), strict=True))
    return "", {}


def in_order(files: Iterable[str]) -> list[str]:
    """Return the files sorted by their value on the axis, or by name if they give no axis."""
    names = sorted(files, key=natural_key)
    _, values = axis_of(names)
    return sorted(names, key=values.__getitem__) if values else names


def partners_by_value(references: Sequence[str], samples: Sequence[str]) -> dict[str, str]:
    """Return, for each sample's file, the reference's file that has the same value in its name.

    A sample without such a reference is left out, and several of one value pair in their order.
    A temperature never matches a mere count.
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
    """True if a file is one of two or more files of a series, or is named as they are."""
    if len(members) < 2:
        return False
    alike = _named_alike(file, members)
    # With fewer, a member that has the file's own value leaves too few to compare it with.
    has_settled_axis = len(alike) > 3 and axis_of(alike)[1]
    if file in members or not has_settled_axis:
        return bool(alike)
    return _value_among(file, alike) is not None


def joined(members: Sequence[str], new_files: Sequence[str]) -> list[str]:
    """Return a series' files and then the new ones.

    A new file replaces one that is named alike and has the same value, as one measured again does.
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
    """Return a further file's value on the axis of a series' files, or None if it has none.

    No axis is read from names of which two have one value. The file may well repeat a member's
    value, but that member lies in only one half of the series, so each half is tried.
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
    """Return names as English, such as "a, b and c". Of many, only the first few are spelled."""
    if len(names) > _MAX_LISTED:
        return f"{', '.join(names[:2])} and {len(names) - 2} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
