"""Labels that tell results apart by what differs between them."""

import re
from collections.abc import Callable, Iterator, Sequence

from thzstack.frequencies import frequency_text
from thzstack.geometry import traits
from thzstack.plots.result import unknown_name
from thzstack.results.base import ResultBase, measured_transfer_of, smoothing_of
from thzstack.results.result import Result
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import rows_of

# A remark in brackets, or words up to a comma or such a remark. A model's own brackets stay whole.
_CLAUSE = r"\(([^()]*)\)|([^ ,(](?:\([^()]*\)|[^ ,(]| (?!\())*)"


def labels_by_difference(results: Sequence[Result]) -> list[str] | None:
    """Return a label for each result, made of the fewest traits that tell them all apart.

    The traits are such as the unknown's name, the model and a thickness. None is returned if they
    do not tell the results apart.
    """
    if len(results) == 1:
        return [unknown_name(results[0].stack) or "Result"]
    chosen: list[tuple[str, ...]] = [() for _ in results]
    for phrases in _phrases_by_trait(results):
        longer = [(*label, phrase) for label, phrase in zip(chosen, phrases, strict=True)]
        if len(set(longer)) > len(set(chosen)):
            chosen = longer
    labels = [", ".join(filter(None, label)) for label in chosen]
    return labels if len(set(labels)) == len(labels) and all(labels) else None


def share_their_scan(results: Sequence[Result]) -> bool:
    """True if all these results were extracted from the same measurement."""
    if any(measured_transfer_of(result) is None for result in results):
        return False
    return all(result.scan == results[0].scan for result in results)


def _phrases_by_trait(results: Sequence[Result]) -> Iterator[list[str]]:
    """Yield, for one trait after another, the words that describe it in each result.

    A trait is something that may tell results apart in a legend, such as the unknown's name or the
    echo model. Those that a reader cares for most come first.
    """

    def of_each(describe: Callable[[Result], str]) -> list[str]:
        return [describe(result) for result in results]

    yield of_each(lambda result: unknown_name(result.stack))
    yield of_each(lambda result: str(result.settings.model))
    yield of_each(
        lambda result: f"m = {result.settings.branch:+d}".replace("+0", "0").replace("-", "−")
    )
    yield of_each(_smoothing_phrase)
    yield of_each(
        lambda result: "echoes matched" if result.settings.match_echoes else "echoes not matched"
    )
    yield of_each(lambda result: type(result.settings.geometry).__name__.lower())
    incidences = [traits.single_incidence(result.settings.geometry) for result in results]
    yield [f"{incidence[0]:g}°" if incidence else "" for incidence in incidences]
    yield [f"{incidence[1]}-polarised" if incidence else "" for incidence in incidences]
    thicknesses = [
        {layer.name: f"{layer.name} {layer.thickness:g} µm" for layer in slabs_of(result.stack)}
        for result in results
    ]
    materials = [
        {name: f"{name}: {material}" for name, _, material in rows_of(result.stack)}
        for result in results
    ]
    for by_layer in (thicknesses, materials):
        for name in dict.fromkeys(name for phrases in by_layer for name in phrases):
            yield _differing_clauses([phrases.get(name, f"no {name}") for phrases in by_layer])
    # Different scans get different bands and steps by default, which says nothing of the samples.
    if share_their_scan(results):
        yield of_each(lambda result: type(result.settings.fitter).__name__)
        yield of_each(lambda result: f"step {frequency_text(result.settings.step or 0)}")
        yield of_each(lambda result: "{:.3g} to {:.3g} THz".format(*result.frequency[[0, -1]]))
        yield of_each(
            lambda result: (
                "causal unwrapping" if result.settings.causal_unwrap else "plain unwrapping"
            )
        )


def _differing_clauses(phrases: Sequence[str]) -> list[str]:
    """Return each phrase, such as "pellet: a, b (c)", less the clauses that all of them share.

    The layer's name before the colon stays. So do whole phrases, if one would be left empty.
    """
    names, _, descriptions = zip(*(phrase.partition(": ") for phrase in phrases), strict=True)
    clauses = [[a or b for a, b in re.findall(_CLAUSE, text)] for text in descriptions]
    shared = set(clauses[0]).intersection(*clauses)
    kept = [", ".join(each for each in of_one if each not in shared) for of_one in clauses]
    if not all(kept):
        return list(phrases)
    return [f"{name}: {text}" for name, text in zip(names, kept, strict=True)]


def _smoothing_phrase(result: ResultBase) -> str:
    width = smoothing_of(result)
    return f"smoothed to {frequency_text(width)}" if width else "not smoothed"
