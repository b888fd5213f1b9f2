"""A check on both the code and the text of a warning."""

import contextlib

import pytest

from thzstack.warning import ThzstackWarning


@contextlib.contextmanager
def warns(code, match):
    """Like ``pytest.warns``, and every warning raised must have the code, and details."""
    with pytest.warns(ThzstackWarning, match=match) as caught:
        yield caught
    assert {warning.message.code for warning in caught} == {code}
    assert all(warning.message.details for warning in caught)
