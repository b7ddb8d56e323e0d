import dataclasses
import functools

import numpy as np
import pytest
import torch
from scipy import sparse

import capatorch as ct
from tests.channels.own_arrays import PairedArray


def grid(width=0.25):
    return ct.DiscreteArray.half_wavelength(width=width, height=0.25, frequency=2.4e9)


def problem_of(array):
    return ct.Problem.from_positions(array, [[1, 2, 20]], [[0, 4, 25]], power=1e-4, noise=5.6e-3)


def linear(number):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, number)
    return layer


@dataclasses.dataclass
class Pattern:
    gains: np.ndarray


HOLDINGS = {
    "array": lambda x: grid(0.25 * x),
    "list of arrays": lambda x: [grid(), grid(0.25 * x)],
    "tensor": lambda x: torch.full((2,), 1j * x),
    "longer tensor": lambda x: torch.ones(x),
    "numpy": lambda x: np.ones(x + 1),
    "sparse": lambda x: sparse.eye_array(3).tocsr() * x,
    "nested": lambda x: {"gains": [np.ones(2), (torch.ones(2) * x, "text", None)]},
    "dataclass": lambda x: Pattern(np.ones(3) * x),
    "closure": lambda x: lambda angle: x * angle,
    "partial": lambda x: functools.partial(torch.mul, other=torch.ones(2) * x),
    "module": linear,
    "generator": np.random.default_rng,
}


@pytest.mark.parametrize("holding", HOLDINGS.values(), ids=HOLDINGS)
def test_arrays_of_equal_contents_are_the_same(holding):
    design, twin, other = (problem_of(PairedArray(grid(), extra=holding(x))) for x in (1, 1, 2))
    solution = ct.RZF()(design)
    torch.testing.assert_close(solution.evaluate(twin).wssr, solution.wssr)
    assert len(ct.Problem.stack([design, twin])) == 2
    with pytest.raises(ValueError, match="designed for"):
        solution.evaluate(other)
    with pytest.raises(ValueError, match="array"):
        ct.Problem.stack([design, other])


def test_every_attribute_counts_but_a_cache():
    class Cached(PairedArray):
        @functools.cached_property
        def table(self):
            return np.ones(3)

    used, fresh = Cached(grid()), Cached(grid())
    assert used.table.all() and used.same_as(fresh) and fresh.same_as(used)
    assert not PairedArray(grid(), order=1).same_as(PairedArray(grid(), order=2))
    assert not PairedArray(grid(), extra=1).same_as(PairedArray(grid()))


def test_a_subclass_places_itself():
    class Dipole(ct.FiniteArray):
        num_ports = 1

        def distance(self, positions):
            return self.placement.to_local(positions).norm(dim=-1)

        def channels(self, receivers):
            return ct.DiscreteArray([[0, 0, 0]], frequency=self.frequency).channels(
                self.placement.localize(receivers)
            )

    settings = {"frequency": 2.4e9, "center": [1, 0, 3], "normal": [0, 1, 2], "up": [1, 1, 0]}
    expected = problem_of(ct.DiscreteArray([[0, 0, 0]], **settings))
    torch.testing.assert_close(problem_of(Dipole(**settings)).gram, expected.gram)
