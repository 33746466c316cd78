import pytest

from tests.support.released import RELEASES, unpack


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def released_tree(release, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp() / release
    return folder if folder.exists() else unpack(release, folder)
