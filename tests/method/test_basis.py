import sys

from mpi4py import MPI

import numpy as np
import pytest
from lines import line

from dolfinx_tdbcur.fem.space import Block, Space
from dolfinx_tdbcur.lowrank.layout import Layout
from dolfinx_tdbcur.method.basis import Basis


@pytest.fixture
def basis():
    space = Space({0: Block(line(5000)[0].function_space, alone=True)})
    return Basis(space, Layout(MPI.COMM_SELF, MPI.COMM_SELF), np.ones(1))


def noise(basis, count):
    return np.random.default_rng(basis.size).standard_normal((basis.space.owned, count))


def test_vectors_that_are_in_use_stay_as_they_are_while_their_basis_grows(basis):
    taken = []
    for turn in range(8):
        vectors = noise(basis, 3)
        coefficients = basis.absorb(vectors, 1.0, 0.0)
        np.testing.assert_allclose(basis.vectors(coefficients), vectors, atol=1e-10)
        if turn % 3 == 0:
            taken.append((basis.leading(basis.size - turn), basis.part.copy()))
    for leading, before in taken:
        np.testing.assert_array_equal(leading.part, before[:, : leading.size])
        np.testing.assert_array_equal(basis.part[:, : before.shape[1]], before)


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="NumPy may refuse to resize any array")
def test_a_basis_that_no_one_else_holds_grows_without_a_copy(basis):
    owners = set()
    for _ in range(4):
        basis.absorb(noise(basis, 3), 1.0, 0.0)
        owners.add(id(basis.part.base))  # A reference, even a weak one, would force a copy.
    assert (basis.size, len(owners)) == (12, 1)
