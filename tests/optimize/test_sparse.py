import numpy as np
from scipy import sparse

from codevio_jax.optimize import NormalEquations
from codevio_jax.optimize.sparse import SparseEquations, SparseSchur

GROUPS, ROWS, OWN, SIZE, BORDER = 12, 8, 3, 18, 2


def test_step_and_covariance_are_those_of_the_whole_dense_problem():
    rng = np.random.default_rng(0)
    of_sparse = rng.normal(size=(GROUPS, ROWS, SIZE)) * (rng.random((GROUPS, 1, SIZE)) < 0.4)
    of_border, of_own, residuals = (rng.normal(size=(GROUPS, ROWS, *size)) for size in ((BORDER,), (OWN,), ()))
    shared_rows = (of_sparse.reshape(-1, SIZE), of_border.reshape(-1, BORDER))
    schur = SparseSchur(
        shared=SparseEquations.of(sparse.csr_array(shared_rows[0]), residuals.ravel(), shared_rows[1]),
        own=NormalEquations.of(of_own, residuals),
        coupling=sparse.bsr_array((of_own.mT @ of_sparse).reshape(-1, SIZE), blocksize=(OWN, 6)),
        border_coupling=of_own.mT @ of_border,
    )
    reduced = schur.reduced()
    step = reduced.solve()
    step = np.append(step, schur.own_steps(step[:SIZE], step[SIZE:]))

    whole = np.hstack([*shared_rows, sparse.block_diag(of_own).toarray()])
    np.testing.assert_allclose(step, np.linalg.lstsq(whole, -residuals.ravel())[0])
    border = slice(SIZE, SIZE + BORDER)
    np.testing.assert_allclose(reduced.of_border.covariance(), np.linalg.inv(whole.T @ whole)[border, border])
