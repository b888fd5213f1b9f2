"""What the package asks about a geometry, for the built-in classes and a user's own."""

import attrs
import pytest

import thzstack as ts
from thzstack.geometry import traits


@attrs.frozen
class Subclassed(ts.Reflection):
    pass


class Users(ts.Geometry):
    def responses(self, sample, reference):
        return sample.transmission(), reference.transmission()


GEOMETRIES = {
    "through": ts.Transmission(),
    "oblique": ts.Transmission(20, "p"),
    "mirror": ts.Reflection(30, "p", mirror=True),
    "placed": ts.Reflection(mirror=True, offset=0),
    "estimated": ts.Reflection(mirror=True, offset="estimate"),
    "window": ts.Reflection(align=True),
    "subclass": Subclassed(),
    "ellipsometry": ts.Ellipsometry(60),
    "user's": Users(),
}


@pytest.mark.parametrize(
    ("question", "true_for"),
    [
        (traits.is_plain, "through oblique mirror placed estimated window ellipsometry"),
        (traits.is_reflection, "mirror placed estimated window subclass"),
        (traits.single_incidence, "through oblique mirror placed estimated window"),
        (traits.is_s_reflection, "placed estimated window subclass"),
        (traits.has_mirror, "mirror placed estimated"),
        (traits.reflects_from_reference_stack, "window subclass"),
        (traits.states_offset, "placed"),
        (traits.leaves_offset_open, "mirror estimated window subclass"),
        (traits.estimates_offset, "estimated"),
        (traits.aligns_on_window, "window"),
        (traits.may_correct_gain, "through oblique window ellipsometry user's"),
        (traits.leaves_sign_open, "ellipsometry"),
        (traits.needs_plane_waves, "oblique mirror placed estimated window ellipsometry"),
    ],
)
def test_each_question_is_true_for_its_geometries(question, true_for):
    assert [name for name, x in GEOMETRIES.items() if question(x)] == true_for.split()


def test_only_its_responses_tell_whether_a_users_geometry_crosses_the_layers():
    answers = [traits.crosses_layers(GEOMETRIES[x]) for x in ("through", "subclass", "user's")]
    assert answers == [True, False, None]
