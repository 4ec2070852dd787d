import pytest

from jaxfill.data_pipelines import remote


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The back-off's waits, which are noted instead of slept."""
    noted = []
    monkeypatch.setattr(remote, "sleep", noted.append)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return noted
