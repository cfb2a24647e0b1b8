import pytest

from diffheat.files.logs import read_log


@pytest.fixture
def read(tmp_path):
    """`read_log` on text or bytes."""

    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)

    return read
