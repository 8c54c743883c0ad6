import pytest

from testbed.images import built, copy_source, engine_answers


@pytest.fixture(scope="session")
def images():
    assert engine_answers(), "These tests need a Docker engine, and `docker info` finds none."
    with built() as made:
        yield made


@pytest.fixture
def source(images, tmp_path):
    copy_source(tmp_path / "source")
    return tmp_path / "source"
