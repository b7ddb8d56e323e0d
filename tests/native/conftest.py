import pytest

from capatorch.native import policy


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    """What `compile()` switches on for the process must not reach other tests."""
    monkeypatch.setattr(policy, "process", policy._Process())
