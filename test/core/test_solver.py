import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares

from mbga_ros.core.solver import System, lm_step, minimise, minpack_step

FORMS = [np.asarray, sparse.csr_matrix]


@pytest.mark.parametrize("form", FORMS)
def test_a_step_is_newtons_within_reach_and_damped_beyond(form):
    random = np.random.default_rng(0)
    root, gradient, scale = random.normal(size=(30, 12)), random.normal(size=12), np.full(12, 2.0)
    hessian = root.T @ root
    newton = -np.linalg.solve(hessian, gradient)
    assert np.allclose(lm_step(System(form(hessian), gradient), scale, 1e3), newton, atol=1e-8)
    reach = np.linalg.norm(newton * scale) / 10
    step = lm_step(System(form(hessian), gradient), scale, reach)
    assert np.linalg.norm(step * scale) <= 1.1 * reach
    assert gradient @ step + step @ hessian @ step / 2 < 0


def test_a_direction_that_nothing_holds_stays_put():
    step = lm_step(System(np.diag([4.0, 0.0]), np.array([2.0, 0.0])), np.ones(2), 10.0)
    assert step == pytest.approx([-0.5, 0.0])


@pytest.mark.parametrize("seed", range(5))
def test_the_cholesky_short_cut_equals_minpacks_step(seed):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(40, 12)) * np.logspace(0, 2, 12)
    residuals = random.normal(size=40)
    system = System(jacobian.T @ jacobian, jacobian.T @ residuals)
    step = lm_step(system, np.ones(12), 1e3)
    root = np.linalg.cholesky(system.hessian).T
    target = np.linalg.solve(root.T, system.gradient)
    for reach in (1.01 * np.linalg.norm(step), 1e3):
        assert step == pytest.approx(minpack_step(root, target, reach), rel=1e-5, abs=1e-8)


def solve(residuals, jacobian, start, form, tested=True):
    """The end of a least-squares problem, and the outcome."""
    x = np.array(start)

    def energy_after(step):
        return residuals(x + step) @ residuals(x + step) / 2

    def linearise():
        j = jacobian(x)
        after = energy_after if tested else None
        return System(form(j.T @ j), j.T @ residuals(x), energy_after(0.0), after)

    return x, minimise(linearise, x.__iadd__, np.ones(len(x)), 100.0, 1e-9, 200)


@pytest.mark.parametrize("form", FORMS)
def test_a_step_that_overshoots_is_refused(form):
    # From beyond 1.4, each Gauss-Newton step on arctan lands further out on the other side.
    problem = np.arctan, lambda x: np.diag(1 / (1 + x**2)), [2.0], form
    _, untested = solve(*problem, tested=False)
    assert untested.energies[1] > untested.energies[0] and not untested.converged
    x, outcome = solve(*problem)
    assert outcome.converged and outcome.refused and abs(x[0]) < 1e-8
    assert (np.diff(outcome.energies) <= 0).all()


@pytest.mark.parametrize("form", FORMS)
def test_it_follows_a_curved_valley_to_where_scipy_ends(form):
    def residuals(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])

    def jacobian(x):
        return np.array([[-20 * x[0], 10], [-1, 0], [0, 0.1]])

    x, outcome = solve(residuals, jacobian, [-1.2, 1.0], form)
    assert outcome.refused and (np.diff(outcome.energies) <= 0).all()
    assert x == pytest.approx(
        least_squares(residuals, [-1.2, 1.0], jacobian, method="lm").x, abs=1e-5
    )


def test_a_step_to_where_the_energy_is_undefined_is_refused():
    with np.errstate(invalid="ignore"):
        x, outcome = solve(np.log, lambda x: np.diag(1 / x), [10.0], np.asarray)
    assert outcome.refused and x == pytest.approx([1.0])
