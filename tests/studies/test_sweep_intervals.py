"""Sweeps that also judge intervals."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.studies.sweep.grid import Grid
from jaxstop.studies.sweep.sweep import request_of
from tests.helpers import assert_within_error

EVEN = js.Design(js.UniformPolicy(), js.Fixed(), 50, 2, js.Problem([[0.0], [0.0]]))
GRID = {"problem.beta.1.0": [0.0, 0.3], "problem.sigma": [1.0, 2.0]}


class Known(js.Estimator):
    """Takes σ for 1, and crosses its ends where the first arm has more than 55 units."""

    def interval(self, fit, state, contrasts, level):
        estimate = (contrasts * fit.coefficients[None]).sum((1, 2))
        reach = stats.norm.ppf(0.5 + level / 2) * jnp.sqrt(fit.inverse_gram.sum())
        reach = jnp.where(fit.counts[0] > 55, -reach, reach)
        return estimate, estimate - reach, estimate + reach


def test_coverage_and_invalid_intervals_have_their_closed_forms():
    result = js.sweep(EVEN, GRID, 4000, infer=["wald", Known()], level=0.9)
    crossed = stats.binom.sf(55, 100, 0.5)
    for point in result.to_dict()["points"]:
        held = 2 * stats.norm.cdf(stats.norm.ppf(0.95) / point["problem.sigma"]) - 1
        assert_within_error(point["coverage_wald"], 0.9)
        assert_within_error(point["bias_wald"], 0)
        assert_within_error(point["invalid_known"], crossed)
        assert_within_error(point["coverage_known"], (1 - crossed) * held)
        assert point["width_wald"].mean == pytest.approx(0.667 * point["problem.sigma"], rel=0.01)
    (notice,) = result.warnings
    assert (notice.code, notice.values["estimator"]) == ("invalid_intervals_in_sweep", "known")
    for axis in result.plot("coverage_known", "coverage_wald").axes[:2]:
        lowest = result.to_frame().coverage_known.min()
        assert axis.images[0].norm([lowest, 0.9, 1]).tolist() == [0, 0.5, 1]
    with pytest.raises(js.InputError, match="Did you mean 'coverage_wald'"):
        result.plot("coverage_wold")


def test_the_command_maps_coverage_over_ranges_and_keeps_other_estimators_out(command, tmp_path):
    js.save_design(EVEN, file := tmp_path / "design.toml")
    start = [
        "sweep",
        file,
        "--vary",
        "problem.beta.1.0=0:0.3:4",
        "--runs",
        4000,
        "--out",
        tmp_path / "out",
    ]
    points = command(*start, "--infer", "wald", "--plot", "width_wald", "--json")["points"]
    assert [point["problem.beta.1.0"] for point in points] == [0, 0.1, 0.2, 0.3]
    for point in points:
        assert abs(point["coverage_wald"]["mean"] - 0.95) < 4 * point["coverage_wald"]["se"]
    assert "differs in infer" in command(*start, status=2)
    assert "share a name" in command(*start, "--infer", "wald,wald", status=2)


def test_a_sweep_varies_an_estimators_setting_for_the_contrast_that_is_asked():
    """With a known σ, the interval of one arm's mean has a width of 2·1.96·σ/√n."""
    design = js.Design(js.UniformPolicy(), js.Fixed(), 400, 1, js.Problem([[0], [5]]))
    options = {"infer": js.Wald(sigma=1.0), "contrast": js.Contrast("1")}
    table = js.sweep(design, {"infer.sigma": [0.5, 1.0]}, 4000, **options).to_frame()
    assert table.width_wald.tolist() == pytest.approx([1.96 / 200**0.5, 3.92 / 200**0.5], rel=0.01)
    assert table.coverage_wald.tolist() == pytest.approx([0.673, 0.95], abs=0.025)
    with pytest.raises(js.InputError, match=r"infer\.NAME\.SETTING"):
        js.sweep(design, {"infer.sigma": [1.0]}, infer=["wald", "bols"])


@pytest.mark.slow
def test_own_measures_are_columns_of_a_sweep_and_of_a_simulation(tmp_path):
    def measures(outcome):
        return {"first": outcome.winner == 0, "root": (outcome.coefficients[0, 0]) ** 0.5}

    design = js.Design(js.UniformPolicy(), js.Superiority(0.7), 50, 2, js.Problem([[0], [0]]))
    simulated = js.simulate(design, 900, measures=measures)
    row = js.sweep(design, {}, 900, measures=measures, out=tmp_path).to_frame().iloc[0]
    assert (simulated.to_frame()["first"] == (simulated.winner == 0)).all()
    assert (row["first"], row.first_se) == pytest.approx(simulated.summary()["first"])
    assert row.root != row.root  # Some runs gave NaN, and the others are no fair sample.
    with pytest.raises(js.InputError, match="differs in measures"):
        js.sweep(design, {}, 900, out=tmp_path)
    with pytest.raises(js.InputError, match="cannot be called 'regret'"):
        js.simulate(design, 900, measures=lambda outcome: {"regret": 1.0})


class Shifted(js.Environment):
    centre: float = 0.0

    def contexts(self, key, n, state):
        draws = jax.random.normal(key, (n, 2))
        return jnp.column_stack([jnp.ones(n), draws[:, 0] > 0, self.centre + draws[:, 1]])

    def means(self, contexts, state):
        return jnp.zeros((len(contexts), 2))


@pytest.mark.slow
def test_each_swept_environment_has_a_contrast_at_its_own_usual_context():
    """The interval then keeps its width, wherever the contexts lie."""
    design = js.Design(js.UniformPolicy(), js.Fixed(), 200, 1, Shifted())
    options = {"infer": "wald", "contrast": js.Contrast("1", "0", at={"x1": "yes"})}
    swept = js.sweep(design, {"problem.centre": range(8)}, 20, **options)
    widths = swept.to_frame().width_wald.tolist()
    assert widths == pytest.approx([widths[0]] * 8, rel=1e-3)


def test_no_swept_environment_takes_the_contrast_of_another():
    """Each contrast would compile anew, so these many points are only laid out."""
    design = js.Design(js.UniformPolicy(), js.Fixed(), 200, 1, Shifted())
    request = request_of("wald", 0.95, js.Contrast("1", "0", at={"x1": "yes"}), None, False)
    grid = Grid(design, design.replace, {"problem.centre": range(100)}, 1, 0, request)
    usual = [point.save.tallies["wald"].weights(design)[0, 1, 2] for point in grid.points]
    assert usual == pytest.approx(range(100), abs=0.1)
