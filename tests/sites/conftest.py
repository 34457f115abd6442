import pytest

from cold_jax._sites import session


@pytest.fixture
def little_waiting(monkeypatch):
    monkeypatch.setattr(session, "_FIRST_NOTE", 0.3)
    monkeypatch.setattr(session, "_LEAVING", 0.5)
