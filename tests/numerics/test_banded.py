"""Banded and bidiagonal algebra against dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import gap

from pyldfr._numerics.banded import Banded, Bidiagonal


@settings(max_examples=25, deadline=None)
@given(st.integers(2, 60), st.integers(0, 12), st.integers(0, 99))
def test_a_banded_inverse_within_its_band(n, width, seed):
    root = np.tril(np.triu(np.random.default_rng(seed).normal(size=(n, n)), -width))
    matrix, width = root @ root.T + np.eye(n), min(width, n - 1)
    banded, (rows, columns) = Banded(sparse.csr_matrix(matrix), width), np.nonzero(matrix)
    assert gap(banded.inverse_at(rows, columns), np.linalg.inv(matrix)[rows, columns]) < 1e-9
    assert banded.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


@settings(max_examples=40, deadline=None)
@given(st.integers(2, 90), st.integers(0, 20), st.sampled_from([1, 40]), st.booleans())
def test_a_banded_solve_for_few_columns_and_for_many(n, width, n_columns, transposed):
    rng = np.random.default_rng(n)
    root, right = np.tril(np.triu(rng.normal(size=(n, n)), -width)), rng.normal(size=(n, n_columns))
    matrix = root @ root.T + np.eye(n)
    banded, lower = Banded(sparse.csr_matrix(matrix), min(width, n - 1)), np.linalg.cholesky(matrix)
    found = banded.half_solve(right.copy(), transposed=transposed)
    assert gap((lower.T if transposed else lower) @ found, right) < 1e-9


@settings(max_examples=10, deadline=None)
@given(st.integers(17, 400), st.sampled_from([1, 3000]), st.booleans())
def test_a_bidiagonal_solve_for_few_columns_and_for_many(n, width, transposed):
    rng = np.random.default_rng(n)
    root, right = (
        Bidiagonal(rng.uniform(1, 2, n), np.r_[0, rng.uniform(-1.5, -1, n - 1)]),
        rng.normal(size=(n, width)),
    )
    matrix = root.times(np.eye(n))
    assert gap((matrix.T if transposed else matrix) @ root.solve(right, transposed=transposed), right) < 1e-8
