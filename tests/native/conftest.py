from weakref import WeakSet

import pytest

from capatorch.native import policy


@pytest.fixture(autouse=True)
def no_compiled_solvers(monkeypatch):
    """A solver that another test left alive would send Gram matrices to the kernel."""
    monkeypatch.setattr(policy, "compiled_solvers", WeakSet())
