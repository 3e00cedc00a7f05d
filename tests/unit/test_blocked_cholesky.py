"""The supernodal factor and what is built on it, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model
from fingerprint_rs.kernels.normal import normal_quantiles
from fingerprint_rs.models.lmm import levels
from fingerprint_rs.models.lmm.blocked import BlockedDeviance
from fingerprint_rs.models.mixed import cholesky, supernodes
from fingerprint_rs.models.mixed.coefficients import FixedEffects
from fingerprint_rs.models.mixed.covariance import Covariance, Term
from fingerprint_rs.models.mixed.layout import Layout
from fingerprint_rs.models.mixed.residual import Residual
from fingerprint_rs.models.mixed.scaled import Factor, Scaled


def random_design(seed):
    """Two to four factors with up to three effects each: crossed, nested, nearly nested, or in separate parts."""
    rng = np.random.default_rng(seed)
    n, n_parts, factors = rng.choice([60, 900]), rng.choice([1, 1, 3]), []
    parts = rng.integers(n_parts, size=n)
    for _ in range(rng.integers(2, 5)):
        codes = rng.integers(rng.choice([3, 30, 150]) // n_parts + 1, size=n)
        if factors and rng.random() < 0.5:
            codes = np.where(rng.random(n) < rng.choice([0, 0.05]), codes, factors[-1].codes // 4)
        factors.append(Factor(pd.factorize(codes * n_parts + parts)[0], rng.normal(size=(n, rng.integers(1, 4)))))
    data = Scaled(rng.normal(size=(n, 2)), rng.normal(size=n), np.zeros(n), np.ones(n), tuple(factors), parts)
    sizes = tuple(factor.z.shape[1] for factor in factors)
    roots = [np.tril(rng.normal(size=(q, q))) * (rng.random(q) < 0.8) for q in sizes]
    whole = linalg.block_diag(*(root for root, each in zip(roots, factors, strict=True) for _ in range(each.n_levels)))
    terms = tuple(Term(f"g{number}", tuple("abc"[:q])) for number, q in enumerate(sizes))
    layout = Layout(
        (FixedEffects(("x", "t"), np.zeros(2), np.eye(2)), Covariance(terms, np.eye(sum(sizes))), Residual())
    )
    return data, layout, linalg.block_diag(*roots), whole


@pytest.mark.parametrize("seed", range(25))
def test_factor_solves_and_inverse(seed):
    data, _, root, whole = random_design(seed)
    check_against_dense_algebra(data, root, whole, seed)


def test_levels_with_many_effects_share_a_supernode():
    """Each of its pivot blocks would be large enough for LAPACK, if it were alone."""
    rng, n, q = np.random.default_rng(0), 900, 9
    factors = (
        Factor(np.arange(n) % 20, rng.normal(size=(n, q))),
        Factor(rng.integers(10, size=n), rng.normal(size=(n, 1))),
    )
    data = Scaled(np.ones((n, 1)), rng.normal(size=n), np.zeros(n), np.ones(n), factors, np.zeros(n, np.intp))
    assert supernodes.analyse(data).firsts[1] > q
    root = np.tril(rng.normal(size=(q, q)))
    check_against_dense_algebra(data, linalg.block_diag(root, 1.0), linalg.block_diag(*[root] * 20, np.eye(10)), 1)


def check_against_dense_algebra(data, root, whole, seed):
    scaled = data.random_design() @ whole
    a, nodes = np.eye(len(whole)) + scaled.T @ scaled, supernodes.analyse(data)
    products = supernodes.cross_products(nodes, *supernodes.row_effects(nodes, data))
    values, scratch, pulse = np.zeros_like(products), np.empty(nodes.room), np.zeros(2, np.intp)
    cholesky.assemble(nodes, products, root, values)
    assert cholesky.factorise(nodes, values, scratch, pulse)
    assert -2 * np.log(values[nodes.diagonals]).sum() == pytest.approx(np.linalg.slogdet(a)[1])
    right = np.random.default_rng(seed).normal(size=(len(a), 1 + seed % 7))
    x = right.copy()
    for up in (False, True):
        cholesky.solve(nodes, values, x, up)
    np.testing.assert_allclose(a @ x[nodes.places], right[nodes.places], atol=1e-9)
    cholesky.invert(nodes, values, scratch, pulse)
    np.testing.assert_allclose(values[nodes.diagonals][nodes.places], np.diag(np.linalg.inv(a)), atol=1e-11)
    assert pulse[1] == 3 * supernodes.work(nodes)


@pytest.mark.parametrize("seed", range(8))
def test_the_deviance_and_its_gradient_with_copies_of_clusters(seed):
    (data, layout, root, _), reml = random_design(seed), seed % 2 == 0
    counts = np.array([2, 0, 1])[: data.n_clusters]
    deviance, psi = BlockedDeviance(data, layout, reml), layout.covariance.packed((root @ root.T)[None])
    found = deviance.expand(deviance.resamples(counts[None] * 1.0), np.arange(1), psi)

    rows = [np.flatnonzero(data.clusters == cluster) for cluster in np.repeat(np.arange(len(counts)), counts)]
    data = data.take(np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows))))
    columns = [(z, factor.codes) for factor in data.factors for z in factor.z.T]
    terms = [
        np.outer(columns[a][0], columns[b][0]) * np.equal.outer(*[columns[a][1]] * 2)
        for a, b in layout.covariance.entries
    ]
    terms = np.array([term + term.T * (a != b) for term, (a, b) in zip(terms, layout.covariance.entries, strict=True)])
    inverse = np.linalg.inv(np.eye(len(data.y)) + np.tensordot(psi[0], terms, 1))
    c = data.x.T @ inverse @ data.x
    p = inverse - inverse @ data.x @ np.linalg.solve(c, data.x.T @ inverse)
    dof, left = len(data.y) - 2 * reml, data.y @ p @ data.y
    expected = (
        reml * np.linalg.slogdet(c)[1] - np.linalg.slogdet(inverse)[1] + dof * (1 + np.log(2 * np.pi * left / dof))
    )
    assert found.deviance[0] == pytest.approx(expected, abs=1e-4)
    sums = levels.sums(deviance.system.shapes, layout.covariance.entries, found.weights, found.tables)
    traces, squares = sums.traces[0], sums.squares[0]
    np.testing.assert_allclose(traces, np.sum(terms * (p if reml else inverse), axis=(1, 2)), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(squares, terms @ (p @ data.y) @ (p @ data.y), rtol=1e-4, atol=1e-3)


def test_a_factor_that_would_not_fit_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(20_000, size=200_000) for name in ("y", "a", "b")})
    with pytest.raises(ValueError, match="too many levels"):
        fr.lmer("y ~ 1 + (1 | a) + (1 | b)", data)


def test_many_partly_nested_levels_stay_sparse():
    """Pupils have a teacher in each of three years, and some move to the next school. Dense, this would be refused."""
    rng, pupil = np.random.default_rng(0), np.repeat(np.arange(30_000), 3)
    school = pupil // 30 + (rng.random((30_000, 3)) < 0.1).cumsum(axis=1).ravel()
    teacher = rng.permutation(16_000)[15 * school + rng.integers(15, size=len(pupil))]
    data = pd.DataFrame({"pupil": pupil, "teacher": teacher, "y": rng.normal(rng.normal(size=16_000)[teacher])})
    model = fr.lmer("y ~ 1 + (1 | pupil) + (1 | teacher)", data)
    assert model.params["var_(Intercept)|teacher"] == pytest.approx(1, abs=0.05)
    assert len(read_model(model).problem.deviance.system.products) < 10**6


def test_normal_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    tails = np.append(2 ** -rng.uniform(1, 53, 10_000), [2.0**-53, 0.5])
    uniforms = np.concatenate([rng.random(10_000), tails, 1 - tails])[None]
    np.testing.assert_allclose(normal_quantiles(uniforms), special.ndtri(uniforms), rtol=3e-15, atol=1e-15)
