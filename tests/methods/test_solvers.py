"""The harmonic and DCT-PLS fills against direct solves of their equations."""

import numpy as np
import pytest
from helpers import scattered, smooth
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve

import sunpy_vfill as vf
from sunpy_vfill._numerics import dense

SHAPES = [(61, 90), (64, 33), (1, 50), (2, 37)]
WRAPS = [(False, False), (True, True), (False, True)]


def laplacian(domain, periodic):
    number, pairs = np.arange(domain.size).reshape(domain.shape), []
    for axis, wrap in enumerate(periodic):
        linked = domain & np.roll(domain, -1, axis)
        np.moveaxis(linked, axis, 0)[-1] &= wrap
        pairs.append([number[linked], np.roll(number, -1, axis)[linked]])
    first, second = np.hstack(pairs)
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(domain.size,) * 2)
    return sparse.csr_array(sparse.csgraph.laplacian((links + links.T).tocsr()))


def case(shape):
    gaps = scattered(shape, 0.8)
    gaps[: 2 * shape[0] // 3 + 1, : 2 * shape[1] // 3] = True
    return smooth(shape) + 100, gaps


@pytest.mark.parametrize("periodic", WRAPS)
@pytest.mark.parametrize(("shape", "walls"), [*((shape, False) for shape in SHAPES), ((61, 90), True)])
def test_harmonic_solves_laplaces_equation(shape, walls, periodic):
    (field, gaps), domain = case(shape), np.ones(shape, bool)
    domain[5:50, 20:61:20] = not walls
    operator, unknown = laplacian(domain, periodic), (gaps & domain).ravel()
    exact = spsolve(operator[unknown][:, unknown], -operator[unknown][:, ~unknown] @ field.ravel()[~unknown])
    filled = vf.inpaint(field, mask=gaps, method="harmonic", periodic=periodic, domain=domain)
    np.testing.assert_allclose(filled[gaps & domain], exact, rtol=0, atol=1e-4 * field.std())


def test_harmonic_is_converged_in_a_huge_hole():
    y, x = np.indices((900, 900)) / 900
    saddle, gaps = x**2 - y**2, np.pad(np.ones((898, 898), bool), 1)
    assert np.abs(vf.inpaint(saddle, mask=gaps, method="harmonic") - saddle).max() < 1e-4 * saddle.std()


def test_smc_approaches_the_harmonic_fill():
    field, gaps = smooth((48, 48), width=6), np.pad(np.ones((20, 20), bool), 14)
    limit = vf.inpaint(field, mask=gaps, method="harmonic")
    fills = [vf.inpaint(field, mask=gaps, method=vf.SMC(walks=n, max_steps=10**5), rng=1) for n in (30, 300, 30000)]
    distances = [np.std((filled - limit)[gaps]) for filled in fills]
    assert distances[0] > 2 * distances[1] > 4 * distances[2]
    assert distances[2] < 0.03  # walks stop at the edge of a measured pixel, and the stencil at its centre


@pytest.mark.parametrize("periodic", WRAPS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("smoothing", [0.01, 30.0])
def test_dctpls_minimises_the_penalised_misfit(shape, smoothing, periodic):
    field, gaps = case(shape)
    operator, weights = laplacian(np.ones(shape, bool), periodic), (~gaps).ravel() * 1.0
    exact = spsolve((sparse.diags_array(weights) + smoothing * operator @ operator).tocsc(), weights * field.ravel())
    filled = vf.inpaint(field, mask=gaps, method=vf.DCTPLS(smoothing=smoothing), periodic=periodic)
    np.testing.assert_allclose(filled[gaps], exact[gaps.ravel()], rtol=0, atol=1e-3 * field.std())


def test_dctpls_is_the_limit_of_garcias_iteration():
    field, gaps = smooth((20, 26)), scattered((20, 26))
    eigenvalues = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in field.shape))
    surface = np.zeros(field.shape)
    for _ in range(3000):
        surface = fft.idctn(fft.dctn(np.where(gaps, surface, field)) / (1 + 2.0 * eigenvalues**2))
    filled = vf.inpaint(field, mask=gaps, method=vf.DCTPLS(smoothing=2.0))
    np.testing.assert_allclose(filled[gaps], surface[gaps], atol=1e-3)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_cross_validation_smooths_as_the_noise_asks(noise):
    truth, gaps = smooth((80, 80), width=6), scattered((80, 80), 0.3)
    seen = truth + np.random.default_rng(3).normal(0, noise, truth.shape)
    errors = {
        smoothing: np.std((vf.inpaint(seen, mask=gaps, method=vf.DCTPLS(smoothing=smoothing)) - truth)[gaps])
        for smoothing in (None, 0.001, 0.1, 10, 1000)
    }
    assert errors[None] < 1.3 * min(errors.values())


@pytest.mark.parametrize("kind", [vf.Harmonic, vf.DCTPLS, vf.Kriging])
def test_a_solver_that_has_not_converged_names_its_frame(kind):
    field, gaps = case((61, 90))
    with pytest.warns(vf.VfillWarning, match="not converged in frame 1,"):
        vf.inpaint(np.array([field, np.where(gaps, np.nan, field)]), method=kind(max_iterations=1))


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_small_dense_systems_agree_with_lapack(size):
    rng = np.random.default_rng(size)
    rows, vector = rng.normal(size=(size, 2 * size + 1)), rng.normal(size=size)
    matrix = dense.gram(rows)
    np.testing.assert_allclose(matrix, rows @ rows.T, atol=1e-12)
    np.testing.assert_allclose(dense.solve(matrix, vector), np.linalg.solve(rows @ rows.T, vector))
    np.testing.assert_allclose(np.tril(matrix), np.linalg.cholesky(rows @ rows.T), atol=1e-12)
