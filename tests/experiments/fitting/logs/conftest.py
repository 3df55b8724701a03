import pytest

from timely_env.experiments.fitting.logs.reading import Reading


@pytest.fixture
def log(tmp_path):
    """Write text or bytes to a file, and give a `Reading` of it with these options."""

    def write(content, saved_as="utf-8", **options):
        (tmp_path / "log").write_bytes(content.encode(saved_as) if isinstance(content, str) else content)
        return Reading(tmp_path / "log", **options)

    return write
