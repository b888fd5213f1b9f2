"""The row of options above a study's findings."""

import contextlib
import functools
from collections.abc import Awaitable, Callable, Mapping, Sequence

from nicegui import ui

from thzstack.app.entries import LayerChoice
from thzstack.app.form import Form
from thzstack.app.remedies import Remedy, measured_thickness
from thzstack.app.session import Finding, Session
from thzstack.app.view import widgets
from thzstack.errors import InputError
from thzstack.plots.result import is_pump_probe
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.quantities import QUANTITIES, chosen_quantity, quantity_name
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.results.thickness import ThicknessScan

_QUANTITY_LABELS = {"index": "n and k", "absorption": "n and absorption"}


class OptionsBar:
    """The open tab's options: a quantity, a frequency, a branch, a span or a model."""

    def __init__(
        self,
        session: Session,
        run_again: Callable[[], Awaitable[None]],
        apply: Callable[[Remedy, int], Awaitable[None]],
        show: Callable[[], None],
    ) -> None:
        """Make the empty bar that will hold the controls above an analysis's results.

        ``session`` holds the user's form. ``run_again`` runs the open tab's analysis, and ``show``
        redraws its results. ``apply`` makes a suggested change to the form, and is called with that
        change and the identifying number of the sample.
        """
        self._session = session
        self._run_again, self._apply, self._show = run_again, apply, show
        self._body = widgets.box("line options")
        self._use_button: ui.button | None = None
        self._drawn_state: object = None

    def forget_drawing(self) -> None:
        """Have the options drawn anew by the next :meth:`show`."""
        self._drawn_state = None

    def show(self, findings: Mapping[str, Finding]) -> None:
        """Redraw the open tab's controls if the tab, results, sample or layers changed.

        ``findings`` holds the results of the tab's analysis. Typing in the controls causes no
        redrawing, since that would lose the cursor. Any button that enters a fitted thickness in
        the form is shown only while the results are up to date.
        """
        session, form = self._session, self._session.form
        layers = self._layer_choices()
        state = session.tab, list(findings.values()), form.sample.identity, layers
        if state != self._drawn_state:
            self._drawn_state, self._use_button = state, None
            with self._body.clear():
                self._draw([finding.outcome.result for finding in findings.values()])
        if self._use_button is not None:
            self._use_button.visible = session.is_up_to_date(form, session.tab)

    def _draw(self, results: Sequence[object]) -> None:
        """Draw the controls for the open tab's analysis, such as a menu of what to plot.

        ``results`` holds that analysis's result for each sample, and may be empty. The kind of
        result and the tab decide which controls are shown.
        """
        session = self._session
        first = results[0] if results else None
        if isinstance(first, Result | SeriesResult):
            self._draw_quantity_menu(first)
            if any(isinstance(each, SeriesResult) and len(each.shape) == 2 for each in results):
                change = session.setter(session, "frequency")
                widgets.field("Frequency (THz)", session.frequency, change, "mid-band")
        elif isinstance(first, Branches):
            self._draw_branch_menu(first)
        elif session.tab == "thickness":
            self._draw_thickness_options(first if isinstance(first, ThicknessScan) else None)
        elif session.tab == "dispersion":
            self._draw_model_options()
            if isinstance(first, DispersionFit):
                self._draw_quantity_menu(first.result)
        if isinstance(first, Result | Branches):
            ui.label("Drag to zoom, double-click to go back").classes("aside last")

    def _draw_quantity_menu(self, result: Result | SeriesResult) -> None:
        """Draw the menu of what to plot, such as n and k or the conductivity.

        If no quantity that suits this result is chosen, the usual one for it is.
        """
        session = self._session
        names = []
        for name in QUANTITIES:
            with contextlib.suppress(InputError):
                names.append(quantity_name(name, result.stack))
        if session.quantity not in names:
            if isinstance(result, Result):
                is_pumped = is_pump_probe(result.scan, result.stack)
            else:
                is_pumped = result.differential
            usual = "photoconductivity" if is_pumped else "index"
            session.quantity = chosen_quantity(None, result.stack, usual)
        entries = [
            (name, _QUANTITY_LABELS.get(name, name.replace("_", " ").capitalize()))
            for name in names
        ]
        change = session.setter(session, "quantity", self._show)
        widgets.menu("Quantity", entries, session.quantity, change)

    def _draw_branch_menu(self, branches: Branches) -> None:
        """Draw the menu that chooses the 2 pi branch of the sample's unwrapped phase.

        Choosing a branch opens the Result tab, with the index extracted on that branch.
        """
        sample = self._session.form.sample
        typed = sample.branch.strip() or "0"

        async def choose(branch: str) -> None:
            """Apply the choice as a remedy, which also opens the Result tab."""

            def use(form: Form) -> None:
                form.sample.branch = "" if branch == "0" else branch

            await self._apply(Remedy("", use, study="extract", needs_result=False), sample.identity)

        entries = [(str(order), f"m = {order}") for order in branches]
        widgets.menu("Branch for the result", entries, typed, choose)

    def _draw_thickness_options(self, scan: ThicknessScan | None) -> None:
        """Draw the controls for which layer's thickness is sought, and in what range.

        ``scan`` is the result of the last search, or None if there is none. If it has determined a
        thickness, a button offers to enter that in the form.
        """
        session = self._session
        self._draw_choice(
            "thickness.layer", "Layer", [(None, "The unknown"), *self._layer_choices()]
        )
        ends = session.form.ranges["thickness.span"]
        widgets.field("Span (µm)", ends[0], session.setter(ends, 0), "−20 %").classes("narrow")
        widgets.field("to", ends[1], session.setter(ends, 1), "+20 %").classes("narrow")
        if scan is not None and scan.thickness is not None:
            remedy = measured_thickness(scan.layer, scan.thickness, scan.thickness_total_std)
            sample = session.form.sample.identity
            use = functools.partial(self._apply, remedy._replace(study="extract"), sample)
            self._use_button = widgets.button(remedy.label, use, "check")

    def _draw_model_options(self) -> None:
        """Draw the controls that add and remove terms of the dispersion model.

        Beside them, a menu chooses a layer whose thickness is fitted together with the model.
        """
        choices = self._session.form.choices
        model = choices["dispersion.model"]
        terms = model.split("+") if model and isinstance(model, str) else []
        # A job's own table has values, and stays whole until it is removed or replaced.
        shown = ["the job's"] if model and not terms else terms

        async def use(new_terms: list[str]) -> None:
            """Make the model the sum of these terms, and fit it."""
            # With no term it is blank and not None, for which the tab would choose one again.
            choices["dispersion.model"] = "+".join(new_terms)
            await self._run_again()

        widgets.term_chips(
            shown,
            lambda added: use([*terms, added]),
            lambda index: use(terms[:index] + terms[index + 1 :]),
        )
        layers = [([choice], name) for choice, name in self._layer_choices()]
        self._draw_choice("dispersion.thicknesses", "Fit thickness of", [(None, "None"), *layers])

    def _draw_choice(self, setting: str, label: str, entries: Sequence[tuple[object, str]]) -> None:
        """Draw a menu for one setting, which reruns the open tab's analysis on a change.

        ``setting`` is a key such as "thickness.layer", and ``label`` the menu's caption. Each of
        the ``entries`` is a value and its text.
        """
        choices = self._session.form.choices

        async def choose(value: object) -> None:
            choices[setting] = value
            await self._run_again()

        widgets.menu(label, entries, choices[setting], choose)

    def _layer_choices(self) -> list[tuple[LayerChoice, str]]:
        """Return a menu's entry for each layer that has a thickness."""
        form = self._session.form
        return [(LayerChoice(layer.identity), form.name_of(layer)) for layer in form.slabs]
