"""Each step in a trace is retaken in NumPy, by the rule of Section 1.3 that names its method."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.classical import METHODS, Wright
from tests.classical.support import INFEASIBLE, PLANTED, ZETA, N, newton, planted, solved

pytestmark = pytest.mark.usefixtures("unoptimized")


class Steps:
    """The steps of a traced batch, but for the first and those at which rounding blurs the comparison."""

    def __init__(self, solution):
        lp, trace = planted()[0], solution.trace
        clear = (trace.mu[:INFEASIBLE, 1:] > 1e-4) & (trace.alpha_primal[:INFEASIBLE, 1:] > 1e-3)
        member, row = np.nonzero(clear)
        self.now, self.next = (
            SimpleNamespace(**{key: table[member, at] for key, table in trace.items()}) for at in (row, row + 1)
        )
        self.A, self.x, self.s = lp.A[member], self.now.x, self.now.s
        self.residuals = (
            lp.b[member] - np.matvec(self.A, self.x),
            lp.c[member] - np.vecmat(self.now.y, self.A) - self.s,
        )
        self.alpha, self.mu = self.next.alpha_primal, (self.x * self.s).mean(1)
        self.first_mu = self.mu / self.now.mu * ZETA[member] ** 2

    def direction(self, share, change):
        return newton(self.A, self.x, self.s, *(share * r for r in self.residuals), change)[::2]

    def towards(self, sigma):
        return self.direction(1, sigma * self.mu[:, None] - self.x * self.s)

    def at(self, direction, primal, dual=None):
        dual = primal if dual is None else dual
        return self.measure(primal[:, None] * direction[0], dual[:, None] * direction[1], primal, dual)

    def measure(self, dx, ds, primal, dual):
        x, s = self.x + dx, self.s + ds
        mu = np.where((x > 0).all(1) & (s > 0).all(1), (x * s).mean(1), np.nan)
        nu = np.maximum((1 - primal) * self.now.primal_nu, (1 - dual) * self.now.dual_nu)
        return SimpleNamespace(
            x=x,
            s=s,
            mu=mu,
            lag=nu * self.first_mu / mu,
            least=(x * s).min(1) / mu,
            spread=np.linalg.norm(x * s / mu[:, None] - 1, axis=1),
            cut=(1 - mu / self.mu) / primal,
        )

    def is_longest(self, holds):
        """Whether the condition holds just short of the step taken, and fails just beyond it."""
        margin = 0.005 * self.alpha * (1 - self.alpha) + 1e-6
        short = [holds(share * (self.alpha - margin)) for share in (0.25, 0.5, 0.75, 1)]
        return np.all(short, 0) & ((self.alpha + margin >= 1) | ~holds(self.alpha + margin))

    def lands_on(self, x, s):
        pairs = ((x, self.next.x, self.x), (s, self.next.s, self.s))
        return np.all([abs(found - traced).max(1) < 1e-5 * old.max(1) for found, traced, old in pairs], 0)

    def lands_centred(self, point):
        dx, _, ds = newton(self.A, point.x, point.s, 0, 0, point.mu[:, None] - point.x * point.s)
        products = self.next.x * self.next.s
        inner = np.linalg.norm(products / products.mean(1, keepdims=True) - 1, axis=1) <= 1 / 4
        return self.lands_on(point.x + dx, point.s + ds) & inner


def common_step(steps, sigma, holds):
    direction = steps.towards(sigma)
    end = steps.at(direction, steps.alpha)
    return steps.is_longest(lambda alpha: holds(steps.at(direction, alpha))) & steps.lands_on(end.x, end.s)


def separate_steps(steps, method, inside):
    direction = steps.towards(method.sigma)
    reach = (np.maximum((-d / z).max(1), 0.9995) for z, d in zip((steps.x, steps.s), direction, strict=True))
    bold = steps.at(direction, *(0.9995 / r for r in reach))
    taken = steps.lands_on(bold.x, bold.s) & inside(bold) & (bold.mu < steps.mu)
    refused = ~(inside(bold) & (bold.mu <= (1 - steps.alpha * (1 - method.beta3)) * steps.mu))
    return taken | refused & common_step(steps, method.sigma, lambda t: inside(t) & (t.cut >= 1 - method.beta2))


def wright(steps, m):
    return common_step(steps, m.sigma, lambda t: (t.least >= m.gamma) & (t.lag <= m.beta) & (t.cut >= 0.01))


def ye(steps, m):
    return common_step(steps, m.sigma, lambda t: (t.least >= m.eta) & (t.lag <= 1) & (t.cut >= 1 - m.beta))


def zhang(steps, m):
    return common_step(steps, m.sigma, lambda t: (t.least >= m.gamma) & (t.lag <= 1))


def kojima(steps, m):
    return separate_steps(steps, m, lambda t: (t.least >= m.gamma) & (t.lag <= 1 / m.gamma_primal))


def mizuno(steps, m):
    return separate_steps(steps, m, lambda t: (t.least >= m.gamma) & (t.lag <= 1))


def mizuno_predictor_corrector(steps, m):
    predict = functools.partial(steps.at, steps.towards(m.sigma))

    def holds(alpha):
        trial = predict(alpha)
        return (trial.spread <= 1 / 2) & (trial.lag <= 1) & (trial.cut >= 1 - m.beta2)

    return steps.is_longest(holds) & steps.lands_centred(predict(steps.alpha))


def potra(steps, m):
    affine, feasibility = np.array(steps.direction(0, -steps.x * steps.s)), np.array(steps.direction(1, 0))

    def predict(alpha2):
        base = np.array([steps.x, steps.s]) + alpha2[:, None] * feasibility
        low, high = (point.prod(0).sum(1) for point in (base, base + affine))  # the gap is linear in α₁
        alpha1 = ((1 - alpha2) * N * steps.mu - low) / (high - low)
        return alpha1, steps.measure(
            *(alpha1[:, None] * affine + alpha2[:, None] * feasibility), alpha2, alpha2
        )

    def holds(alpha2):
        alpha1, trial = predict(alpha2)
        return (alpha1 > 0) & (alpha1 <= 1) & (trial.spread <= m.beta)

    return steps.is_longest(holds) & steps.lands_centred(predict(steps.alpha)[1])


RULES = {
    rule.__name__.replace("_", "-"): rule
    for rule in (wright, ye, zhang, kojima, mizuno, mizuno_predictor_corrector, potra)
}


@functools.cache
def steps_of(name):
    return Steps(solved(name))


@pytest.mark.parametrize("name", RULES)
def test_every_step_follows_the_rule_of_its_method(name):
    follows = RULES[name](steps_of(name), METHODS[name]())
    assert len(follows) > 1000 and follows.all()


@pytest.mark.parametrize("name", RULES)
def test_no_other_method_follows_that_rule(name):
    for other in RULES.keys() - {name}:
        assert RULES[name](steps_of(other), METHODS[name]()).mean() < 0.97, other


@pytest.mark.parametrize("name", RULES)
def test_nu_is_the_share_of_the_residuals_that_is_left(name):
    now, after = steps_of(name).now, steps_of(name).next
    for side in ("primal", "dual"):
        left = 1 - getattr(after, f"alpha_{side}")
        np.testing.assert_allclose(getattr(after, f"{side}_nu"), left * getattr(now, f"{side}_nu"))
        found, before = (getattr(row, f"{side}_residual") for row in (after, now))
        # A direction is refined against both residuals together.
        assert (abs(found - left * before) < 1e-5 * (now.primal_residual + now.dual_residual) + 1e-8).all()


def test_wright_with_a_range_of_sigma():
    (lp, optimum), least, greatest = planted(), 0.01, 0.3
    solve = jax.vmap(lambda lp, zeta, sigma: fn.solve(lp, Wright(sigma, zeta=zeta), trace=True), (0, 0, None))
    sol = jax.tree.map(np.asarray, jax.jit(solve)(lp, ZETA, (least, greatest)))
    assert (sol.status[PLANTED] == fn.Status.OPTIMAL).all()
    assert abs(sol.objective - optimum.objective)[PLANTED].max() < 1e-6
    assert sol.iterations[PLANTED].mean() < solved("wright").iterations[PLANTED].mean()

    steps = Steps(sol)
    dx, ds = steps.towards(0.0)
    reach = 1 / np.c_[-dx / steps.x, -ds / steps.s].max(1, initial=1)
    sigma = np.clip((1 - reach) ** 3, least, greatest)
    assert min((sigma == least).sum(), (sigma == greatest).sum(), len(np.unique(sigma))) > 50
    np.testing.assert_allclose(steps.next.sigma, sigma, rtol=1e-4)
    assert wright(steps, SimpleNamespace(sigma=sigma[:, None], gamma=Wright.gamma, beta=Wright.beta)).all()
    assert (steps.next.iterations - steps.now.iterations == 1).all()


def test_wright_with_one_sigma_keeps_it():
    assert (steps_of("wright").next.sigma == Wright.sigma).all()


def test_a_range_of_sigma_must_increase():
    with pytest.raises(ValueError, match=r"sigma\[1\] must be greater than sigma\[0\]"):
        Wright(sigma=(0.3, 0.1))


def test_potra_lowers_the_gap_and_the_residuals_alike():
    after = steps_of("potra").next
    np.testing.assert_allclose(after.mu / steps_of("potra").now.mu, 1 - after.alpha_primal, rtol=1e-5)


@pytest.mark.parametrize(("name", "count"), [("wright", 1), ("mizuno-predictor-corrector", 2), ("potra", 2)])
def test_factorizations_of_an_iteration(name, count):
    assert (steps_of(name).next.iterations - steps_of(name).now.iterations == count).all()
