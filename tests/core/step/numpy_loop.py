"""An experiment in plain NumPy, unit by unit, that shares no code with the step.

It reads only the numbers of a design. Arrays have the runs first.
"""

import numpy as np
from scipy import special

import jaxstop as js


def true_means(problem, x, batch):
    values = x @ problem.beta.T
    if problem.mean is not None:
        flat = problem.mean(x.reshape(-1, x.shape[-1]), batch)
        values = np.asarray(flat).reshape(values.shape)
    if problem.curvature is not None:
        table = getattr(problem.contexts, "table", None)
        usual = 1 / 3 if table is None else (table[:, 1] ** 2).mean()
        values = values + problem.curvature * (x[..., 1:2] ** 2 - usual)
    if problem.drift is not None:
        listed = np.ndim(problem.drift)
        values = values + (problem.drift[batch - 1] if listed else problem.drift * (batch - 1))
    return special.expit(values) if problem.link == "logit" else values


def on_a_grid(means, variances, is_open):
    """Each arm's standardised distance from 81 points, and the points' masses under each arm."""
    spreads = np.sqrt(variances)
    low = np.where(is_open, means - 5 * spreads, np.inf).min(-1, keepdims=True)
    high = np.where(is_open, means + 5 * spreads, -np.inf).max(-1, keepdims=True)
    points = (low + (high - low) * np.linspace(0, 1, 81))[..., None, :]
    z = (points - means[..., None]) / spreads[..., None]
    masses = np.exp(-(z**2) / 2) + 1e-300
    return z, masses / masses.sum(-1, keepdims=True)


def summed_over_arms(masses, factors, is_open):
    """For each arm, the mean over its own value of the product of the other arms' factors."""
    factors = np.where(is_open[..., None], np.maximum(factors, 1e-30), 1)
    return (masses * factors.prod(-2, keepdims=True) / factors).sum(-1) * is_open


def best_chances(means, variances, is_open):
    if means.shape[-1] == 2:
        second = special.ndtr((means[..., 1] - means[..., 0]) / np.sqrt(variances.sum(-1)))
        chances = (np.stack([1 - second, second], -1) + 1e-300) * is_open
    else:
        z, masses = on_a_grid(means, variances, is_open)
        chances = summed_over_arms(masses, special.ndtr(z), is_open)
    return chances / chances.sum(-1, keepdims=True)


class Fits:
    """Least squares from raw sums, and the model's view of it."""

    def __init__(self, design, runs):
        arms, terms = design.problem.beta.shape
        self.design, self.sums = design, np.zeros((runs, arms, terms + 1, terms + 1))
        self.refit()

    def add(self, x, given, y):
        if self.design.model.batch_levels:
            fitted = given * self.ready[:, None]
            residuals = fitted * (y[..., None] - x @ self.plain.swapaxes(1, 2))
            y = y - (residuals.sum((1, 2)) / np.maximum(fitted.sum((1, 2)), 1))[:, None]
        both = np.concatenate([x, y[..., None]], -1)
        self.sums += (given.swapaxes(1, 2)[..., None] * both[:, None]).swapaxes(2, 3) @ both[
            :, None
        ]
        self.refit()

    def refit(self):
        gram, moment, terms = (
            self.sums[..., :-1, :-1],
            self.sums[..., -1, :-1],
            self.sums.shape[-1] - 1,
        )
        self.counts = gram[..., 0, 0]
        self.ready = (self.counts > terms) & (np.linalg.det(gram) > 1e-6)
        gram = np.where(self.ready[..., None, None], gram, np.eye(terms))
        self.inverse = np.linalg.inv(gram)
        self.plain = self.beta = (self.inverse @ moment[..., None])[..., 0]
        rss = np.maximum(self.sums[..., -1, -1] - (self.plain * moment).sum(-1), 0)
        rss = np.where(rss > 1e-9, rss, 0)

        def estimate(freedom):
            pooled = rss.sum(1, keepdims=True) / np.maximum(freedom.sum(1, keepdims=True), 1)
            return np.where(rss > 0, rss / np.maximum(freedom, 1), pooled)

        self.varied = rss.sum(1) > 0
        self.variance = np.maximum(estimate(self.counts - terms), 1e-20)
        self.variance_for_rule = estimate(self.counts)
        if self.design.model.shrink is not None:
            prior = np.diag(2 / np.broadcast_to(self.design.model.shrink, terms) ** 2)
            data = gram / self.variance[..., None, None]
            weights = np.linalg.inv(np.linalg.inv(data) + np.linalg.inv(prior))
            common = np.linalg.solve(weights.sum(1), (weights @ self.plain[..., None]).sum(1))
            covariance = np.linalg.inv(data + prior)
            self.beta = (covariance @ (data @ self.plain[..., None] + prior @ common[:, None]))[
                ..., 0
            ]
            self.inverse = covariance / self.variance[..., None, None]

    def at(self, x, sigma=None):
        """Means, with more being better, and variances at contexts (runs, n, d)."""
        leverage = ((x[:, None] @ self.inverse) * x[:, None]).sum(-1).swapaxes(1, 2)
        variance = self.variance[:, None] if sigma is None else sigma**2
        return self.design.sign * x @ self.beta.swapaxes(1, 2), leverage * variance


def probabilities(policy, fits, x, batch, scores, is_open):
    share, sharing = policy.control_share or 0, is_open.copy()
    sharing[:, 0] &= not share
    alone = ~sharing.any(1)
    sharing[alone] = True
    sharing = sharing[:, None]
    even = sharing / sharing.sum(-1, keepdims=True)
    if isinstance(policy, js.EXP3):
        chances = special.softmax(policy.rate * scores, 1)[:, None] * np.ones((*x.shape[:2], 1))
        chances = (1 - policy.gamma) * chances + policy.gamma * even
    else:
        chances = best_chances(*fits.at(x, policy.sigma), sharing)
    floor = sharing * policy.clip / (1 - share)
    excess = np.maximum(chances - floor, 0)
    chances = floor + excess / excess.sum(-1, keepdims=True) * (1 - floor.sum(-1, keepdims=True))
    adapts = (fits.ready | ~sharing[:, 0]).all(1) & (batch > (policy.warm_up or 0))
    first = np.eye(is_open.shape[1])[0]
    chances = (1 - share) * np.where(adapts[:, None, None], chances, even) + share * first
    return np.where(alone[:, None, None], first, chances)


def fires(rule, fits, is_open, planned):
    if isinstance(rule, js.Fixed):
        return np.zeros(len(is_open), bool)
    if isinstance(rule, js.Threshold):
        sizes = np.linalg.eigvalsh(fits.inverse)[..., -1] * fits.variance_for_rule
        return ((sizes <= rule.k) | ~is_open).all(1)
    units = np.maximum(fits.counts.sum(1), 1)
    average = fits.sums[..., 0, :-1].sum(1) / units[:, None] + 1e-30
    means, variances = (part[:, 0] for part in fits.at(average[:, None]))
    if isinstance(rule, js.Superiority):
        needed = special.ndtr(special.ndtri(rule.probability) * (units / planned) ** -rule.shape)
        return best_chances(means, variances, is_open).max(1) >= needed
    if isinstance(rule, js.Futility):
        means[:, 0] += rule.margin
        return best_chances(means, variances, is_open)[:, 0] >= rule.probability
    z, masses = on_a_grid(means, variances, is_open)
    inside = special.ndtr(z + rule.margin / np.sqrt(variances)[..., None]) - special.ndtr(z)
    within = summed_over_arms(masses, inside, is_open).sum(1)
    return (within >= rule.probability) & (is_open.sum(1) > 1)


def simulate(design, runs, seed=0):
    """Each run's stop batch, reason, leader, regrets, estimates and counts."""
    random, problem, policy = np.random.default_rng(seed), design.problem, design.policy
    (arms, terms), table = problem.beta.shape, getattr(problem.contexts, "table", None)
    table = np.ones((1, 1)) if terms == 1 else table
    rules = design.stop.rules if isinstance(design.stop, js.AnyOf) else [design.stop]

    def contexts(count):
        """The contexts, and the few that they are picked from, with the picks."""
        if table is None:
            x = np.insert(random.uniform(-1, 1, (runs, count, terms - 1)), 0, 1, -1)
            return x, x, np.broadcast_to(np.arange(count), (runs, count))
        distinct, places = np.unique(table, axis=0, return_inverse=True)
        picks = random.choice(places.ravel(), (runs, count))
        return distinct[picks], np.broadcast_to(distinct, (runs, *distinct.shape)), picks

    def losses(x, batch):
        values = design.sign * true_means(problem, x, batch)
        return values.max(-1, keepdims=True) - values

    seen, whole, queue = Fits(design, runs), Fits(design, runs), []
    scores, is_open = np.zeros((runs, arms)), np.ones((runs, arms), bool)
    running, lost, ended = np.ones(runs, bool), np.zeros(runs), {}

    def look(fits, distinct, batch, is_last):
        usable = (fits.ready | ~is_open).all(1) & fits.varied
        if policy.drop_below is not None:
            chances = best_chances(*fits.at(distinct, policy.sigma), is_open[:, None])
            hopeless = (chances.max(1) < policy.drop_below) & usable[:, None]
            hopeless[:, 0] &= not design.needs_control
            is_open[hopeless] = False
        fired = np.array(
            [fires(rule, fits, is_open, design.sizes.sum()) & usable for rule in rules]
        )
        future = contexts(200)[0]
        picked = np.where(is_open[:, None], whole.at(future)[0], -np.inf).argmax(-1)
        average = np.eye(terms)[0] if table is None else table.mean(0)
        now = {
            "stop_batch": np.full(runs, batch),
            "reason": np.where(fired.any(0), fired.argmax(0), -1),
            "selected": np.where(is_open, design.sign * fits.beta @ average, -np.inf).argmax(1),
            "regret": np.take_along_axis(losses(future, batch), picked[..., None], -1).mean((1, 2)),
            "experiment_regret": lost,
            "coefficients": whole.plain,
            "counts": whole.counts,
        }
        stops = running & (fired.any(0) | is_last)
        for name, values in now.items():
            ended.setdefault(name, np.zeros_like(values))[stops] = values[stops]
        running[stops] = False

    for batch, size in enumerate(design.sizes, 1):
        x, distinct, picks = contexts(size)
        chances = probabilities(policy, seen, distinct, batch, scores, is_open)
        chances = np.take_along_axis(chances, picks[..., None], 1)
        given = np.eye(arms)[
            (random.random((runs, size, 1)) > chances.cumsum(-1)[..., :-1]).sum(-1)
        ]
        means = (given * true_means(problem, x, batch)).sum(-1)
        is_binary = type(problem.noise).__name__ == "BernoulliNoise"
        y = random.random(means.shape) < means if is_binary else random.normal(means, problem.sigma)
        lost = lost + (given * losses(x, batch)).sum((1, 2))
        whole.add(x, given, y * 1.0)
        queue.append((x, given, y * 1.0, chances))
        if len(queue) > design.delay:
            x, given, y, chances = queue.pop(0)
            seen.add(x, given, y)
            scores += design.sign * (given * y[..., None] / np.maximum(chances, 1e-300)).sum(1)
        look(seen, distinct, batch, batch == design.max_batches and not design.delay)
    if design.delay:
        look(whole, distinct, design.max_batches, True)
    return ended
