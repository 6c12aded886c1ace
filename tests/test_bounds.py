import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from jaxstop import bounds


def test_formulas_against_hand_calculation():
    assert bounds.regret_bound(0.1, 2, 3, 2) == pytest.approx(3 * 0.4**3)
    assert bounds.tail_radius(400, 0.1, 0.05, 2, 3) == pytest.approx(np.sqrt(np.log(40) / 12))
    assert bounds.chebyshev_radius(0.02, 3, 0.1) == pytest.approx(np.sqrt(0.6))
    assert bounds.variance_regret_bound(0.02, 3, 0.1, 2, 5) == pytest.approx(5 * 16 * 0.6)
    assert bounds.c_prime_from_unit_cost(1e-3, 100, 3, 0.1, 2, 5) == pytest.approx(0.1 / 2400)
    assert bounds.total_cost(0.5, 0.01, 30) == pytest.approx(0.8)
    summed = bounds.cumulative_cost(np.array([3.0, 2, 1]), 0.1, np.array([10, 20, 30]))
    np.testing.assert_allclose(summed, [4, 7, 9])
    assert bounds.threshold_cost(np.array([2, 0.5]), 1, 0.5, 6).tolist() == [np.inf, 3]


@given(st.floats(0.5, 3), st.floats(0.02, 0.5), st.integers(1, 10_000))
def test_the_corollaries_follow_from_theorem_1_and_lemma_1(exponent, clip, units):
    k_prime = bounds.k_prime_from_constants(1.5, 2, exponent, 0.1, 4, 0.7)
    direct = bounds.regret_bound(bounds.tail_radius(units, clip, 0.1, 4, 0.7), 1.5, 2, exponent)
    found = bounds.batched_regret_bound(k_prime, units, clip, exponent)
    assert found == pytest.approx(float(direct), rel=1e-4)


@given(st.floats(0.1, 10), st.floats(1e-6, 1e-5))
def test_closed_form_stops_match_brute_force(k_prime, price):
    t = np.arange(1, 5000)
    bound = k_prime / (100 * t * 0.1**2)
    time, cost = bounds.opportunity_cost_stop(k_prime, 100, 0.1, price)
    brute = t[np.argmax(-np.diff(bound) <= price * 100)]
    assert abs(time - brute) <= 1
    # The closed form takes the logarithm for the harmonic sum, which leaves out Euler's constant.
    summed = bound[:brute].sum() + price * 100 * brute
    assert summed == pytest.approx(float(cost) + np.euler_gamma * k_prime, rel=0.05)
    time, cost = bounds.threshold_stop(k_prime, 100, 0.1, 0.01, price)
    assert abs(time - t[np.argmax(bound <= 0.01)]) <= 1.001
    assert cost == pytest.approx(price * 100 * float(time), rel=1e-5)


def test_constants_of_a_problem_whose_gap_is_uniform():
    # The gap is |0.5·x|, so P(gap ≤ h) = 2h, and the longest context is (1, 1, 1).
    found = js.bound_constants(SIGNAL.problem)
    assert found.context_bound == pytest.approx(np.sqrt(3), rel=0.01)
    assert found.margin_exponent == pytest.approx(1, abs=0.03)
    assert found.margin_constant == pytest.approx(2, rel=0.06)
    with pytest.raises(js.InputError, match="tie"):
        js.bound_constants(NULL_THOMPSON.problem)
