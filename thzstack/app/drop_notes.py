"""Says what a drop did to the samples, by comparing the form before and after it."""

from collections.abc import Callable

from thzstack.app.entries import ROLES
from thzstack.app.file_names import listed
from thzstack.app.form import Form
from thzstack.app.samples import SampleEntry


def sample_notes(before: Form, after: Form, is_held: Callable[[str], bool]) -> list[str]:
    """Return sentences that tell the user what newly dropped files did to the samples.

    The page's entries ``before`` and ``after`` the drop are compared for files that were placed or
    replaced, and for new samples. ``is_held`` tells whether a file was ever dropped. One that was
    not is described as the job's, since only an opened job file named it.
    """
    earlier = {sample.identity: sample for sample in before.samples}
    labels_by_change: dict[str, list[str]] = {}
    added = []
    for label, sample in zip(after.labels, after.samples, strict=True):
        if sample.identity not in earlier:
            added.append(label)
            continue
        for role in ROLES:
            if change := _change_of_role(earlier[sample.identity], sample, role, is_held):
                labels_by_change.setdefault(change, []).append(label)
    notes = [
        f"For {listed(labels)}: {change}" if before.has_several_samples else change
        for change, labels in labels_by_change.items()
    ]
    if added:
        verb = "was added as a sample" if len(added) == 1 else "were added as samples"
        notes.append(f"{listed(added)} {verb}.")
    return notes


def _change_of_role(
    before: SampleEntry, after: SampleEntry, role: str, is_held: Callable[[str], bool]
) -> str:
    """Return a sentence on the files that a sample has gained and lost in one role.

    ``role`` is "reference" or "sample". The sentence is empty if no file was gained. ``is_held``
    tells whether a file was ever dropped on the page, and not just named by a job file.
    """
    old_files, files = before.traces[role].files, after.traces[role].files
    gained = [file for file in files if file not in old_files]
    lost = [file for file in old_files if file not in files]
    if not gained:
        return ""
    if len(gained) < len(files):
        what = f"joined the {role}s of the series" if after.is_series else f"joined the {role}s"
    elif len(gained) == 1:
        what = f"is the {role}"
    else:
        what = f"are the {role}s of a series" if after.is_series else f"are the {role}'s repeats"
    whose = "" if any(map(is_held, lost)) else "the job's "
    replaced = f", in place of {whose}{listed(lost)}" if lost else ""
    return f"{listed(gained)} {what}{replaced}."
