"""Adaptive logs from a plain NumPy loop, with the chances that their arms were drawn with."""

import dataclasses

import numpy as np
from scipy import special

import jaxstop as js


def bandit_log(seed, mean=None, batches=10, size=100, terms=2, noise="gaussian", clip=0.1):
    """Two arms under Thompson sampling. ``mean(x, batch)`` gives both arms' means."""
    random, parts = np.random.default_rng(seed), []
    grams, products = np.array([1e-6 * np.eye(terms)] * 2), np.zeros((2, terms))
    for batch in range(batches):
        x = np.column_stack([np.ones(size), random.uniform(-1, 1, (size, terms - 1))])
        inverses = np.linalg.inv(grams)
        first, second = np.einsum("kij,kj->ki", inverses, products)
        spread = np.sqrt((x @ inverses.sum(0) * x).sum(1))
        chance = np.clip(special.ndtr(x @ (second - first) / spread), clip, 1 - clip)
        arms = (random.random(size) < chance) * 1
        means = np.where(arms, *(mean(x, batch) if mean else (0, 0))[::-1])
        if noise == "gaussian":
            rewards = means + random.normal(size=size)
        else:
            rewards = (random.random(size) < means) * 1.0
            rewards *= random.lognormal(0, 1, size) if noise == "spend" else 1
        for arm in (0, 1):
            grams[arm] += x[arms == arm].T @ x[arms == arm]
            products[arm] += x[arms == arm].T @ rewards[arms == arm]
        parts.append((x, arms, rewards, np.full(size, batch + 1), chance))
    *columns, chances = map(np.concatenate, zip(*parts, strict=True))
    log = js.Log.from_arrays(*columns, arm_names=["a", "b"])
    return dataclasses.replace(log, probabilities=np.column_stack([1 - chances, chances]))


def drawn_log(chances, mean, size=100, seed=0, terms=2):
    """Arms drawn with ``chances(x, batch)``, a row an arm, and Gaussian rewards around ``mean``."""
    random, rows = np.random.default_rng(seed), 8 * 100
    x = np.column_stack([np.ones(rows), random.uniform(-1, 1, (rows, terms - 1))])
    batches = np.arange(rows) // size
    stated = np.column_stack(np.broadcast_arrays(*chances(x, batches), batches)[:-1])
    arms = (random.random((rows, 1)) > stated.cumsum(1)[:, :-1]).sum(1)
    rewards = mean(x, batches, arms) + random.normal(size=rows)
    log = js.Log.from_arrays(x, arms, rewards, batches + 1, arm_names="abc"[: stated.shape[1]])
    return dataclasses.replace(log, probabilities=stated * 1.0)


def unlogged(log):
    return dataclasses.replace(log, probabilities=None)


def given_only(log):
    """With the chance of the arm that was given, and of no other."""
    given = log.arms[:, None] == np.arange(len(log.arm_names))
    return dataclasses.replace(log, probabilities=np.where(given, log.probabilities, np.nan))


def scores_by_numpy(log):
    """Doubly robust scores (rows, K), from plain least squares on the earlier batches.

    Each batch's level is taken out, and the first batch is predicted from itself.
    """
    arms, rewards = np.arange(len(log.arm_names)), log.rewards.copy()
    scores, got = np.empty((len(rewards), len(arms))), log.arms[:, None] == arms
    for batch in range(len(log.batch_names)):
        now, known = log.batches == batch, log.batches < max(batch, 1)
        fits = [np.linalg.lstsq(log.contexts[own], rewards[own])[0] for own in got.T & known]
        predictions = log.contexts[now] @ np.transpose(fits)
        errors = rewards[now] - predictions[got[now]]
        corrections = got[now] * (errors - errors.mean())[:, None] / log.probabilities[now]
        scores[now] = predictions + errors.mean() + corrections
        rewards[now] -= errors.mean()
    return scores
