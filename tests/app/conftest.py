import pytest

from tests.app.tools import Tab, serving
from thzstack.app.uploads import Uploads

collect_ignore = ["browser"]  # it needs chromium; `tox -e browser` names it


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def tab(tmp_path):
    """What a new tab holds, ready for drops."""
    (tmp_path / "uploads").mkdir()
    return Tab(Uploads(tmp_path / "uploads"))
