import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import linalg, stats

import jaxstop as js
from tests.helpers import fit_of, random_log, variance_norms

PRINTED = js.Truncated(as_printed=True)
LOG = random_log(terms=2, batches=5, size=30, seed=1)
FITS = [fit_of(LOG, t) for t in range(1, 6)]
SIZES = np.array([variance_norms(fit) for fit in FITS])
FALLS = -np.diff(SIZES, axis=0)


def rejection_sample(rule, proposals):
    """The paper's procedure from the rows themselves: keep each β at which the rule stops at 5."""
    last = FITS[-1]
    roots = np.linalg.cholesky(last.inverse_gram * (last.rss / (last.counts - 2))[:, None, None])
    normals = np.random.default_rng(0).normal(size=(proposals, 2, 2))
    betas = last.coefficients + np.einsum("kij,pkj->pki", roots, normals)
    sizes = np.empty((proposals, 5, 2))
    for t, arm in np.ndindex(5, 2):
        rows = (LOG.batches <= t) & (LOG.arms == arm)
        x, y, beta = LOG.contexts[rows], LOG.rewards[rows], betas[:, arm]
        rss = y @ y - 2 * beta @ (x.T @ y) + ((beta @ (x.T @ x)) * beta).sum(1)
        sizes[:, t, arm] = np.linalg.norm(np.linalg.inv(x.T @ x), 2) * rss / len(y)
    if isinstance(rule, js.Threshold):
        fires = (sizes <= rule.k).all(2)
    else:
        fires = (-np.diff(sizes, axis=1) <= rule.c_prime).all(2)
    return betas[fires[:, -1] & ~fires[:, :-1].any(1)]


@pytest.mark.parametrize(
    ("rule", "rare"),
    [
        (js.Threshold(1.02 * SIZES[-1].max()), False),
        (js.Threshold(1.002 * SIZES[-1].max()), False),
        (js.Threshold(1.0001 * SIZES[-1].max()), True),
        (js.OpportunityCost(1.05 * FALLS[-1].max()), False),
    ],
)
def test_gibbs_draws_match_rejection_sampling(rule, rare):
    design = js.Design(js.UniformPolicy(), rule, 30, 30)
    result = js.infer(LOG, PRINTED, design)
    draws, diagnostics = result.draws.reshape(32, -1, 2, 2), result.diagnostics
    exact = rejection_sample(rule, 400_000)
    assert (len(exact) < 4000) == rare
    assert len(exact) > 300
    assert diagnostics["allowed_share"] == pytest.approx(
        len(exact) / 400_000, rel=5 / np.sqrt(min(len(exact), 100 if rare else 4000))
    )

    def features(betas):
        centred = (betas - FITS[-1].coefficients).reshape(*betas.shape[:-2], 4)
        return np.concatenate([centred, centred**2, centred[..., :2] * centred[..., 1:3]], -1)

    by_chain, direct = features(draws).mean(1), features(exact)
    error = np.hypot(stats.sem(by_chain), stats.sem(direct))
    # With 32 chains and 10 features, a correct sampler fails about once in 1,000 times.
    assert (np.abs(by_chain.mean(0) - direct.mean(0)) < 4.5 * error).all()


@pytest.mark.parametrize("alternative", [False, True])
@pytest.mark.slow
def test_only_a_comparison_that_the_stop_needs_narrows_the_proposals(alternative):
    tight, loose = (js.Threshold(factor * SIZES[-1].max()) for factor in (1.002, 1.02))
    design = js.Design(js.UniformPolicy(), tight | loose if alternative else tight & loose, 30, 30)
    draws = js.infer(LOG, PRINTED, design).draws
    exact = rejection_sample(loose if alternative else tight, 200_000)
    for arm in range(2):
        assert stats.ks_2samp(draws[:, arm, 0], exact[:, arm, 0]).pvalue > 1e-4


def test_reports_intervals_diagnostics_and_the_joint_test():
    rule = js.Threshold(1.02 * SIZES[-1].max())
    design = js.Design(js.UniformPolicy(), rule, 30, 30)
    result = js.infer(LOG, PRINTED, design, joint=3)
    exact = np.diff(rejection_sample(rule, 100_000)[..., 0])
    assert result.contrasts[0][4:6] == pytest.approx(np.quantile(exact, [0.025, 0.975]), abs=0.025)
    assert result.diagnostics["r_hat"] < 1.02
    assert result.joint_p_value < 0.001
    assert "covers less than its level" in result.warnings[0]
    assert result.draws.shape == (8000, 2, 2)
    assert np.median(np.diff(result.draws[..., 0])) == pytest.approx(result.contrasts[0].estimate)


@pytest.mark.slow
def test_the_posterior_is_a_distribution_for_a_users_own_model():
    rule = js.Threshold(1.02 * SIZES[-1].max())
    posterior = PRINTED.posterior(LOG, js.Design(js.UniformPolicy(), rule, 30, 30))
    exact, last = rejection_sample(rule, 100_000), FITS[-1]
    covariances = last.inverse_gram * (last.rss / (last.counts - 2))[:, None, None]
    normal = stats.multivariate_normal(last.coefficients.ravel(), linalg.block_diag(*covariances))
    expected = normal.logpdf(exact[:5].reshape(5, 4)) - np.log(len(exact) / 100_000)
    np.testing.assert_allclose(
        jax.jit(type(posterior).log_prob)(posterior, exact[:5]), expected, atol=0.05
    )
    assert posterior.log_prob(last.coefficients + 1) == -np.inf

    def model():
        beta = numpyro.sample("beta", posterior)
        numpyro.sample("later", dist.Normal(beta[1, 0], 0.1), obs=0.3)

    mcmc = MCMC(NUTS(model, max_tree_depth=4), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples()["beta"][:, 1, 0])
    mean = np.average(exact[:, 1, 0], weights=stats.norm.pdf(exact[:, 1, 0], 0.3, 0.1))
    assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(effective_sample_size(draws[None]))
    prior = np.asarray(posterior.sample(jax.random.key(1), (40, 50)))
    assert stats.ks_2samp(prior[..., 1, 0].ravel(), exact[:, 1, 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"stop": js.ExpectedRegret(1e-9)}, "ExpectedRegret"),
        ({"stop": js.Threshold(1) | js.Superiority(0.99)}, "Superiority"),
        ({"delay": 1}, "delay"),
        ({"model": js.Model(ridge=1.0)}, "ridge"),
        ({"model": js.Model(batch_levels=True, shrink=0.1)}, "shrink or batch_levels"),
        ({"policy": js.Thompson(drop_below=0.01)}, "drop_below"),
    ],
)
def test_refuses_a_design_that_the_paper_does_not_cover(changes, named):
    design = js.Design(js.UniformPolicy(), js.Threshold(1e-9), 30, 30).replace(changes)
    with pytest.raises(js.InputError, match=f"not for {named}: use replay"):
        js.infer(LOG, "truncated", design)
