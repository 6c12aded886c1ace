"""Published instances of best-arm identification, and the paper's rules beside the usual ones."""

import numpy as np

import jaxstop as js
from experiments import designs, harness

DELTA = 0.1
TRACK_AND_STOP = 4052
RATES = js.Problem([[0.5], [0.45], [0.43], [0.4]], noise="bernoulli")


def soare(policy, stop, batch_size, max_batches, angle=0.1):
    """Soare, Lazaric and Munos (2014): five axes, and an arm that is close to the best one."""
    features = np.vstack([np.eye(5), [np.cos(angle), np.sin(angle), 0, 0, 0]])[:, None]
    problem, model = js.Problem(2 * features[..., 0]), js.Model(features=features)
    return js.Design(policy, stop, batch_size, max_batches, problem, model=model)


def _proved(beta, epsilon=0.0, known=None, **world):
    stop, problem = js.GLR(DELTA, epsilon, sigma=known), js.Problem(beta, **world)
    return js.Design(js.TopTwo(clip=0.05), stop, 50, 2000, problem)


# With ε above 0, an arm lies just beyond ε, where naming it is easiest and still false.
HARD_PROBLEMS = {
    "0/1 rewards": _proved(RATES.beta, noise="bernoulli"),
    "0/1 rewards, tied": _proved([[0.3], [0.3], [0.249], [0.249]], 0.05, noise="bernoulli"),
    "known σ, tied": _proved([[0], [0], [-0.101], [-0.101]], 0.1, known=1),
    "unknown σ, uneven": _proved([[0.2], [0], [0], [0]], sigma=[2, 0.5, 1, 1]),
    "contexts, unknown σ": _proved([[0, 0], [0.201, 0.5]], 0.2),
    "contexts, 0/1 rewards": _proved([[0.4, 0], [0.501, 0.2]], 0.1, noise="bernoulli"),
    "shared θ, unknown σ": soare(js.UniformPolicy(), js.GLR(DELTA), 50, 2000, angle=0.3),
}

CONTEXTUAL = {  # A prior without spread lets both share their compiled programs.
    "one known β": designs.SIGNAL.replace({"problem.prior": np.zeros((2, 3))}),
    "β drawn for each run": designs.DRAWN,
}


def _figures(simulation, *names):
    summary = simulation.summary()
    parts = [{name: summary[name].mean, f"{name}_se": summary[name].se} for name in names]
    return {key: value for part in parts for key, value in part.items()}


def bernoulli(quick):
    """Garivier and Kaufmann's first instance, under the threshold that they simulate."""
    cases = [("top-two", js.TopTwo(), 10)]
    if not quick:
        cases += [
            ("top-two, adaptive", js.TopTwo("adaptive"), 10),
            ("exploration sampling", js.ExplorationSampling(), 10),
            ("uniform", js.UniformPolicy(), 10),
            ("top-two", js.TopTwo(), 1),
            ("top-two, adaptive", js.TopTwo("adaptive"), 1),
        ]
    for name, policy, size in cases:
        stop, batches = js.GLR(DELTA, threshold="practical"), 20_000 if size == 1 else 6000
        design = js.Design(policy, stop, size, batches, RATES)
        simulation = js.simulate(design, 8 if quick else 3000)
        yield (
            {"policy": name, "batch_size": size}
            | _figures(simulation, "samples", "false_winner", "hit_horizon")
            | {"over_track_and_stop": simulation.samples.mean() / TRACK_AND_STOP}
        )


def proved():
    for name, design in HARD_PROBLEMS.items():
        simulation = js.simulate(design, 500)
        yield {"problem": name} | _figures(simulation, "false_winner", "samples", "hit_horizon")


def linear():
    shared = soare(js.UniformPolicy(), js.Fixed(), 1000, 6)
    for name, design in {
        "shared θ": shared,
        "each arm's own": shared.replace(model=js.Model()),
    }.items():
        simulation = js.simulate(design, 20_000)
        yield {"model": name, "best_arm": simulation.selected[0].mean} | _figures(
            simulation, "regret"
        )


def numpy_accuracy(trial, c, batch_size, batches, seed):
    """LinUCB (Li and others 2010) with a ridge of 1, as a plain loop."""
    random, x, rewards = np.random.default_rng(seed), trial.contexts, trial.rewards
    arms, terms = trial.shape
    grams, scores = np.tile(np.eye(terms), (arms, 1, 1)), np.zeros((arms, terms, 1))
    for rows in random.integers(len(x), size=(batches, batch_size)):
        inverses = np.linalg.inv(grams)
        bounds = (inverses @ scores)[..., 0] @ x[rows].T
        bounds += c * np.sqrt((x[rows] @ inverses * x[rows]).sum(2))
        chosen = (bounds + 1e-9 * random.random(bounds.shape)).argmax(0)
        for arm in range(arms):
            given = rows[chosen == arm]
            grams[arm] += x[given].T @ x[given]
            scores[arm, :, 0] += rewards[given, arm] @ x[given]
    guesses = (np.linalg.solve(grams, scores)[..., 0] @ x.T).argmax(0)
    return rewards[np.arange(len(x)), guesses].mean()


def digits(runs=40):
    from sklearn.datasets import load_digits

    trial = js.Trial.from_labels(*load_digits(return_X_y=True))
    design = js.Design(js.UCB(0.5), js.Fixed(), 100, 30, trial, model=js.Model(ridge=1))
    simulation = js.simulate(design, runs)
    by_numpy = [numpy_accuracy(trial, 0.5, 100, 30, seed) for seed in range(runs)]
    for name, accuracies in {"jaxstop": 1 - simulation.regret, "NumPy": by_numpy}.items():
        accuracy, se = js.Figure.of(accuracies)
        singular = simulation.status_counts()["singular"] if name == "jaxstop" else 0
        yield {"loop": name, "accuracy": accuracy, "se": se, "singular": singular}


def contextual(base):
    """Each rule at its cheapest setting, found on other runs than those that are reported."""
    base = base.replace(max_batches=60)
    grids = {
        "Threshold": (js.Threshold(1), "stop.k", np.geomspace(0.003, 0.1, 25)),
        "OpportunityCost": (js.OpportunityCost(1), "stop.c_prime", np.geomspace(1e-4, 0.1, 25)),
        "GLR, practical": (js.GLR(DELTA, 1, "practical"), "stop.epsilon", np.geomspace(0.1, 2, 25)),
        "GLR, proved": (js.GLR(DELTA, 1), "stop.epsilon", np.geomspace(0.2, 4, 25)),
    }
    best = {}
    for name, (rule, path, grid) in grids.items():
        frame = js.sweep(base.replace(stop=rule), {path: grid}, 2000, seed=1).to_frame()
        best[name] = base.replace(stop=rule).replace({path: frame[path][frame.cost.idxmin()]})
    start = base.replace(stop=js.ExpectedRegret(0.003, 0.5))
    best["ExpectedRegret"] = js.tune(start, ["stop.r", "stop.growth"], steps=100, runs=2000).design
    return js.compare(best, 10_000, seed=2, by_batch=True)


def _comparison_rows(comparison):
    for name, simulation in comparison.simulations.items():
        rule = simulation.design.stop
        settings = [key for key in ("k", "c_prime", "epsilon", "r", "growth") if hasattr(rule, key)]
        setting = ", ".join(f"{key} {float(rule.get(key)):.2g}" for key in settings)
        yield {"rule": name, "setting": setting} | _figures(simulation, "samples", "regret", "cost")


def run(quick):
    tables = {"Bernoulli arms, practical threshold": list(bernoulli(quick))}
    if quick:
        rules = {f"k = {k}": designs.SIGNAL.replace({"stop.k": k}) for k in (0.02, 0.05)}
        return harness.Study(tables, js.compare(rules, 20).plot())
    tables["Proved threshold"] = list(proved())
    tables["Soare's instance"], tables["Digits"] = list(linear()), list(digits())
    for name, design in CONTEXTUAL.items():
        comparison = contextual(design)
        tables[f"Rules, with {name}"] = list(_comparison_rows(comparison))
    return harness.Study(tables, comparison.plot())


if __name__ == "__main__":
    harness.main("literature", run, __doc__)
