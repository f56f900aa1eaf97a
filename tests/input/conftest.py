import pytest

from jaxseg import read_panel


@pytest.fixture
def read(tmp_path):
    """Save text, bytes or a pandas frame as a file, and read that."""

    def call(content, name="table.txt", **options):
        content = content.to_csv(index=False) if hasattr(content, "to_csv") else content
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_panel(tmp_path / name, **options)

    return call
