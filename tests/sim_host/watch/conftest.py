import pytest


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    """For the host's news."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
