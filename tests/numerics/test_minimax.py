import numpy as np
import pytest
from scipy import optimize

from jaxmeta.numerics.minimax import Descent, Region, by_differences, descend


def solved(function, starts, region):
    descents = [Descent(np.array(start, float), region) for start in starts]
    *_, best = descend(by_differences(function), descents, 100, 1e-9)
    return best


def test_the_best_line_through_a_parabola_is_chebyshevs():
    x = np.linspace(0, 1, 41)

    def errors(points):
        error = points[:, :1] + points[:, 1:] * x - x**2
        return np.hstack([error, -error])

    best = solved(errors, [[1, -1]], Region(np.full(2, -2.0), np.full(2, 2.0), np.zeros((0, 3))))
    assert best.point == pytest.approx([-1 / 8, 1], abs=1e-6)
    assert best.merit == pytest.approx(1 / 8, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_random_convex_problems_with_limits_against_slsqp(seed):
    random = np.random.default_rng(seed)
    centres, weights = random.normal(size=(7, 4)), random.uniform(0.2, 5, (7, 4))
    limit, low, high = (
        np.append(random.random(4), -0.1),
        np.array([-1, -1, -1, 0]),
        np.array([1, 1, 1, 0]),
    )

    def values(points):
        return (weights * (points[:, None] - centres) ** 2).sum(axis=2)

    best = solved(values, [[-0.5, -0.5, -0.5, 0]], Region(1.0 * low, 1.0 * high, limit[None]))
    within = [
        {"type": "ineq", "fun": lambda z: z[4] - values(z[None, :4])[0]},
        {"type": "ineq", "fun": lambda z: -limit @ np.append(z[:4], 1)},
    ]
    bounds = [*zip(low, high, strict=True), (None, None)]
    peer = optimize.minimize(lambda z: z[4], [0, 0, 0, 0, 99], bounds=bounds, constraints=within)
    assert (
        best.merit == pytest.approx(peer.fun, rel=1e-4) and limit @ np.append(best.point, 1) < 1e-7
    )


def test_a_descent_steps_back_from_where_its_function_is_lost():
    def values(points):
        return np.where(points > 0.5, np.nan, -points)

    best = solved(values, [[0.9], [0.1]], Region(np.zeros(1), np.ones(1), np.zeros((0, 2))))
    assert best.point == pytest.approx([0.5], abs=1e-3)
