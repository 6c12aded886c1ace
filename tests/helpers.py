"""Plain NumPy references, and data that several files use."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstop as js


def assert_within_error(found, expected, se=0.0):
    """A correct Monte Carlo figure fails this once in 16,000 times."""
    assert abs(found.mean - expected) <= 4 * np.hypot(found.se, se), f"{found} against {expected}"


def numpy_fit(contexts, arms, rewards, count):
    parts = []
    for arm in range(count):
        x, y = contexts[arms == arm], rewards[arms == arm]
        beta = np.linalg.lstsq(x, y)[0]
        rss = ((y - x @ beta) ** 2).sum()
        parts.append((beta, x.T @ x, np.linalg.inv(x.T @ x), float(len(y)), rss, True, True))
    return js.Fit(*(np.array(part) for part in zip(*parts, strict=True)))


def fit_of(log, batches=None):
    rows = log.batches < (batches or len(log.batch_names))
    return numpy_fit(log.contexts[rows], log.arms[rows], log.rewards[rows], len(log.arm_names))


def variance_norms(fit, order=2):
    return np.linalg.norm(fit.inverse_gram, order, (1, 2)) * fit.rss / fit.counts


def random_log(arms=2, terms=3, batches=6, size=100, seed=0):
    random, rows = np.random.default_rng(seed), batches * size
    contexts = np.column_stack([np.ones(rows), random.uniform(-1, 1, (rows, terms - 1))])
    given, beta = random.integers(arms, size=rows), random.normal(0, 0.15, (arms, terms))
    rewards = (contexts * beta[given]).sum(1) + random.normal(size=rows) * (1 + given / 5)
    return js.Log.from_arrays(contexts, given, rewards, np.arange(rows) // size)


def field_frame(seed=0):
    """A log as a field team would keep it."""
    random, rows = np.random.default_rng(seed), 132
    return pd.DataFrame(
        {
            "batch": np.arange(rows) // 12 + 1,
            "arm": np.resize(["contrôle", "appel", "appel", "contrôle", "appel"], rows),
            "age": random.uniform(18, 70, rows).round(1),
            "home region": np.resize(["nord", "côte", "sud"], rows),
            "member": random.choice(["yes", "no"], rows),
            "reward": random.normal(size=rows).round(4),
        }
    )


FIELD_CONTEXTS = ["age", "home region", "member"]

SIGNAL_FILE = """batch_size = 100
max_batches = 30

[problem]
beta = [[0, 0, 0], [0, 0, 0.5]]
sigma = 1.0
contexts = "uniform"

[policy]
kind = "thompson"
sigma = 1.0
clip = 0.1

[stop]
kind = "threshold"
k = 0.02

[cost]
unit = 1e-5
"""


def write_design(folder, text=SIGNAL_FILE):
    (folder / "design.toml").write_text(text, encoding="utf-8")
    return folder / "design.toml"


def manual_class(name):
    """A class as the manual spells it, so that the tests hold the manual to its word."""
    page = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")
    source = re.search(rf"^class {name}\(.*?\n\n\n", page, re.S | re.M)[0]
    assert len(source.strip().splitlines()) <= 20
    names = {"js": js, "jax": jax, "jnp": jax.numpy, "__name__": __name__}
    exec(source, names)
    return names[name]


def marked(names, **words_by_mark):
    """The names as parameters. Each gets the marks that have a word in it."""
    return [
        pytest.param(
            name,
            marks=[
                getattr(pytest.mark, mark)
                for mark, words in words_by_mark.items()
                if any(word in name for word in words)
            ],
        )
        for name in names
    ]
