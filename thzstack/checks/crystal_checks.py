"""Checks of a result for a birefringent crystal."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Floats
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.geometry.transmission import Transmission
from thzstack.optics.rays import extraordinary_share
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import (
    Uniaxial,
    axis_is_near_field,
    azimuth_of,
    extraordinary_leads,
    splits_pulse,
    unknown_rays,
)
from thzstack.sample.multilayer import Multilayer, crystals_of, slabs_of
from thzstack.sample.named import CrystalOfUnstatedCut
from thzstack.warning import WarningText

# Below this share of the field, an error in the known ray returns over three times as large.
_LEAST_SHARE = 0.24
# A pulse needs this many ps of scan before its centre, for its rise, the baseline and the taper.
_PULSE_ROOM = 2.5
_LEAST_QUIET = 1.5  # ps before the trace stirs, for a sure baseline; and after a pulse's centre
_LEAST_SPLIT = 0.5  # ps; closer pulses are one, which the usual checks watch
_CLEARLY_STRONGER = 0.6  # of the field; that ray makes the peak, whatever its faces reflect


def unstated_cuts(*stacks: Multilayer | None) -> list[WarningText]:
    crystals = [crystal for stack in stacks if stack is not None for crystal in crystals_of(stack)]
    names = dict.fromkeys(x.name for x in crystals if isinstance(x, CrystalOfUnstatedCut))
    return [
        WarningText(
            f"The {name} was taken to have its optic axis along the normal (z-cut or c-cut); "
            f'another cut has another index. State it: material("{name}", axis="normal"), or in a '
            f'job {{ material = "{name}", axis = "normal" }}, with the azimuth in degrees for an '
            f'axis in the plane. Or name the ray: "{name}-o" or "{name}-e".',
            "cut-assumed",
        )
        for name in names
    ]


def weak_rays(stack: Multilayer) -> Iterator[WarningText]:
    for crystal in crystals_of(stack):
        if not splits_pulse(crystal) or len(unknown_rays(crystal)) != 1:
            continue
        share, best = extraordinary_share(azimuth_of(crystal)), 0
        if extraordinary_leads(crystal):
            share, best = 1 - share, 90
        if share < _LEAST_SHARE:
            yield WarningText(
                f"At an azimuth of {crystal.axis:g} degrees the unknown ray carries only "
                f"{share:.1%} of the field, so any error in the known ray or in the azimuth is "
                f"magnified. Turn the crystal towards {best} degrees.",
                "weak-ray",
            )


def cut_rays(prepared: PreparedScan) -> Iterator[RowWarnings]:
    """The weaker of a split's two pulses may lie at an end of the scan, or beyond it."""
    stacks, pair = prepared.stacks, prepared.pair
    if not (stacks.splits_pulse and isinstance(stacks.geometry, Transmission)):
        return
    sides = {"sample": pair.sample.scans, "reference": pair.reference.scans}
    for (name, scans), stack in zip(sides.items(), stacks.both, strict=True):
        lag, share = _weaker_pulse(prepared, stack)
        peak, start = scans.time[scans.peak_points], scans.time[0]
        early = (peak - np.abs(lag) < start + _PULSE_ROOM) & (scans.onset < start + _LEAST_QUIET)
        centre, room = peak + lag, np.where(lag < 0, _PULSE_ROOM, _LEAST_QUIET)
        outside = np.where(lag < 0, centre - start, scans.end - centre) < room
        outside &= share > _CLEARLY_STRONGER
        yield warn_rows(
            np.broadcast_to((np.abs(lag) > _LEAST_SPLIT) & (early | outside), len(pair)),
            "pulse-cut-off",
            f"The crystal splits the {name}'s pulse in two, about {np.abs(lag).max():.2g} ps "
            "apart, and the weaker lies too near an end of the scan, or beyond it. Record a scan "
            f"that holds both with {_PULSE_ROOM:g} ps to spare, or widen window.",
        )


def _weaker_pulse(prepared: PreparedScan, stack: Multilayer) -> tuple[Floats, float]:
    """How many ps it comes after the stronger one, and that one's share of the field."""
    lag, strongest = np.zeros(1), 1.0
    for layer in slabs_of(stack):
        if isinstance(layer.index, Uniaxial) and splits_pulse(layer.index):
            rays = prepared.stacks.ray_indices(layer.index, prepared.window.group_index)
            ordinary, extraordinary = (prepared.stacks.transit(layer.thickness, x) for x in rays)
            share = extraordinary_share(azimuth_of(layer.index))
            lag = lag + (ordinary - extraordinary) * (1 if axis_is_near_field(layer.index) else -1)
            strongest = max(share, 1 - share)
    return lag, strongest
