"""The compiled parts of a fit, against closed forms and SciPy."""

import operator
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import epicore as ec
from epicore._kernels import fitting
from epicore._model.model import dynamics_of
from epicore._simulation.ivp import make_ivp

DECAY = ec.Compartmental({"I": 80, "R": 0}, {"gamma": 0.3}, flows={"ends": ("I", "R", "gamma*I")})
TIMES = np.array([0.0, 0.7, 1.0, 2.5, 4.0])
VALUES = np.array([0.4, 60.0, 0.5])  # gamma, the start of I, and the reported share


def scatter(kind, y, noise):
    return fitting.Scatter(kind, np.asarray(y, dtype=float), [slice(0, len(y))], [noise])


def ranges(low, high):
    return fitting.Ranges([(0.5, a, b, min(1.0, b - a)) for a, b in zip(low, high, strict=True)])


def least_squares(y, low, high):
    return fitting.Objective(ranges(low, high), scatter("normal", y, 1.0), None)


def readout_arguments():
    series = (TIMES[1:], TIMES[:-1], None, 1.0, 0.0, 2, [("new", 0, 1.0, (), ())])
    varied = np.array([0, 1], dtype=np.intp)
    return [TIMES, [series], 2, 1, np.array([0.3]), varied, np.zeros(2), np.eye(3, 2)]


def course_arguments(h=0.01):
    ivp, readout = make_ivp(DECAY, 4, 1, None).for_kernel(), fitting.Readout(*readout_arguments())
    return [dynamics_of(DECAY).kernels.counting, ivp, np.zeros((1, 1, 0)), None, readout, h, 1]


class TestLikelihoods:
    Y = np.array([0, 1, 3, 18, 19, 20, 250, 40_000.0])
    MEANS = np.array([0.4, 2.5, 3, 11, 30, 20.1, 180, 41_000])

    @staticmethod
    def log_probabilities(y, means, k):
        law = stats.poisson(means) if k == np.inf else stats.nbinom(k, k / (k + means))
        return law.logpmf(y)

    @pytest.mark.parametrize("k", [1e-3, 0.7, 19.5, 20, 3e4, np.inf])
    def test_counts(self, k):
        own, logs = scatter("counts", self.Y, k), self.log_probabilities(self.Y, self.MEANS, k)
        assert own.log_likelihood(self.MEANS) == pytest.approx(logs.sum(), rel=1e-10)
        deviances = 2 * (self.log_probabilities(self.Y, self.Y, k) - logs)
        roots = own.residuals(self.MEANS)
        np.testing.assert_allclose(roots**2, deviances, rtol=1e-7, atol=1e-9)
        assert (np.sign(roots) == np.sign(self.MEANS - self.Y)).all()

    def test_a_huge_k_keeps_its_digits(self):
        """To first order in 1 / k, each count adds ((y - mean)^2 - y) / 2k to Poisson's."""
        y, means = self.Y[:-1], self.MEANS[:-1]
        expected = stats.poisson(means).logpmf(y).sum() + ((y - means) ** 2 - y).sum() / 2e8
        assert scatter("counts", y, 1e8).log_likelihood(means) == pytest.approx(expected, abs=1e-9)

    @pytest.mark.parametrize("k", [0.05, 2, 300])
    def test_the_likeliest_k(self, k):
        means = np.linspace(5, 3000, 60)
        y = np.random.default_rng(0).negative_binomial(k, k / (k + means))
        best = optimize.minimize_scalar(
            lambda log_k: -self.log_probabilities(y, means, np.exp(log_k)).sum(), (-1, 1)
        )
        found = scatter("counts", y, 1.0).likeliest_noise(means)
        assert found == pytest.approx([np.exp(best.x)], rel=1e-4)

    def test_counts_that_hardly_vary_are_poisson(self):
        assert scatter("counts", self.Y, 1.0).likeliest_noise(self.Y + 0.1) == [np.inf]


@pytest.mark.parametrize(("differenced", "rtol"), [(False, 1e-9), (True, 1e-5)])
def test_means_and_slopes_of_a_decay(differenced, rtol):
    bounds = ranges([0, 0, 0], [np.inf, np.inf, 0.5]) if differenced else None
    means, slopes = fitting.Course(*course_arguments(), bounds).point(VALUES)
    gamma, start, share = VALUES
    left = np.exp(-gamma * TIMES)
    expected = -share * start * np.diff(left)
    np.testing.assert_allclose(means, expected, rtol=1e-9)
    by_gamma = share * start * np.diff(TIMES * left)
    np.testing.assert_allclose(slopes, [by_gamma, expected / start, expected / share], rtol=rtol)


@pytest.mark.parametrize("count", [1, 2, 31, 32, 33, 70])
def test_means_on_either_side_of_a_batch(count):
    values = VALUES * np.random.default_rng(0).uniform(0.5, 2, (count, 3))
    values[1::5, 0] = 1e9  # runs that fail
    expected = -values[:, 1:2] * values[:, 2:] * np.diff(np.exp(-values[:, :1] * TIMES))
    expected[1::5] = np.nan
    np.testing.assert_allclose(fitting.Course(*course_arguments()).means(values), expected, 1e-8)


class TestDescent:
    OPEN = [-np.inf] * 2, [np.inf] * 2

    @staticmethod
    def rosenbrock(x):
        means = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        return x, means, np.array([[-20 * x[0], -1], [10, 0]])

    def descent(self, source, start=(-1.2, 1.0)):
        descent = fitting.Descent(least_squares([0, 0], *self.OPEN), source, range(2))
        assert descent.start_from(np.array(start))
        return descent

    @pytest.mark.parametrize("boxed", [False, True])
    def test_it_follows_a_bent_valley(self, boxed):
        descent = self.descent(self.rosenbrock)
        assert not descent.is_optimum(1, 0)
        descent.descend(1e-12, boxed)
        assert descent.point[0] == pytest.approx([1, 1], abs=1e-9)
        assert descent.is_optimum(1, 0)

    def test_it_steps_round_runs_that_fail(self):
        descent = self.descent(lambda x: None if x[1] < -0.05 else self.rosenbrock(x))
        descent.descend(1e-12)
        assert descent.point[0] == pytest.approx([1, 1], abs=1e-9)

    def test_it_stops_near_a_known_end(self):
        assert not self.descent(self.rosenbrock).descend(1e-12, False, [np.ones(2)])

    def test_an_error_in_a_run_comes_through(self):
        descent = self.descent(lambda x: self.rosenbrock(x) if x[0] == -1.2 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            descent.descend(1e-12)

    @pytest.mark.parametrize("seed", range(30))
    def test_bounded_linear_least_squares(self, seed):
        random, n = np.random.default_rng(seed), 1 + seed % 9
        matrix = random.normal(size=(n, 15)) + 2 * random.normal(size=15)
        y = random.uniform(-1, 2, n) @ matrix + random.normal(size=15)
        descent = fitting.Descent(
            least_squares(y, [0] * n, [1] * n), lambda x: (x, x @ matrix, matrix), range(n)
        )
        descent.start_from(random.choice([0, 0.5, 1], n))
        descent.descend(1e-9, True)
        expected = optimize.lsq_linear(matrix.T, y, (0, 1), "bvls").x
        assert descent.point[0] == pytest.approx(expected, abs=1e-6)
        assert descent.is_optimum(1, 0)

    def test_unknowns_that_only_act_together(self):
        slopes = np.array([[1.0, 2.0], [1.0, 2.0]])
        descent = self.descent(lambda x: (x, x @ slopes - [5, 0], slopes), (30.0, 7.0))
        descent.descend(1e-12)
        assert descent.point[0].sum() == pytest.approx(1)

    def test_ctrl_c(self, ctrl_c):
        objective = least_squares(np.ones(4), [0] * 3, [np.inf] * 3)
        descent = fitting.Descent(objective, fitting.Course(*course_arguments(1e-5)), range(3))
        descent.start_from(VALUES)
        with pytest.raises(KeyboardInterrupt):
            # No bytecode runs between the two calls, so the kernel is the first to see the signal.
            list(map(operator.call, [ctrl_c, partial(descent.descend, 1e-12)]))
        assert (descent.point[0] == VALUES).all()


@pytest.mark.parametrize(("n", "m"), [(1, 5), (3, 11), (6, 50), (12, 90)])
def test_the_information_is_that_of_linear_regression(n, m):
    random = np.random.default_rng(0)
    slopes = (random.normal(size=(n, m)) + 3) * np.logspace(-3, 3, n)[:, None]
    objective = least_squares(random.normal(size=m), [-np.inf] * n, [np.inf] * n)
    point = np.zeros(n), np.zeros(m), slopes
    _, errors, correlation, _, _, spare, factor, freedom = fitting.information(
        objective, point, [0], True
    )
    covariance = np.linalg.inv(slopes @ slopes.T)
    np.testing.assert_allclose(correlation * errors * errors[:, None], covariance, rtol=1e-8)
    np.testing.assert_allclose([*spare, *freedom, *(m / factor)], m - n)


def entry_points():
    y, point = np.ones(4), (VALUES, np.ones(4), np.ones((3, 4)))
    own, bounds = scatter("counts", y, 2.0), ranges([0] * 3, [np.inf] * 3)
    ties = np.ones((2, 3)), np.ones(2), np.ones(3, np.uint8)
    penalty, course = fitting.Penalty(*ties), fitting.Course(*course_arguments())
    objective, readout = fitting.Objective(bounds, own, penalty), course_arguments()[4]
    descent = fitting.Descent(objective, course, range(3))
    return [
        (lambda y: fitting.Scatter("normal", y, [slice(0, 4)], [1.0]), y),
        *((each, y) for each in (own.residuals, own.deviation, own.log_likelihood, own.streaks)),
        (own.deviances, y[None]),
        (own.likeliest_noise, y, y / 2),
        (fitting.Penalty, *ties),
        (penalty.residuals, VALUES[None]),
        (penalty.slopes, VALUES),
        (lambda shares: bounds.candidates(shares.T.copy(), [True] * 3, 9, 1), np.ones((5, 3))),
        (readout.means, VALUES[None], np.ones((1, 5, 2)), np.ones((1, 5, 1))),
        (course.means, VALUES[None]),
        (course.point, VALUES),
        (lambda *point: objective.sides(point), *point),
        (lambda *point: fitting.information(objective, point, [0], False), *point),
        (lambda end: descent.start_from(VALUES) and descent.descend(0.1, False, [end]), VALUES),
        (lambda *point: descent.start_at(point), *point),
        (descent.start_from, VALUES),
        (
            lambda *found: fitting.Descent(objective, lambda _: found, [0]).start_from(VALUES),
            *point,
        ),
    ]


def test_an_array_that_is_too_short_is_refused():
    for function, *arguments in entry_points():
        function(*arguments)
        for i, argument in enumerate(arguments):
            with pytest.raises(ValueError, match="does not fit"):
                function(*arguments[:i], argument[..., :-1].copy(), *arguments[i + 1 :])


@pytest.mark.parametrize(
    ("at", "wrong"),
    [
        (0, TIMES[:-1]),
        (0, np.append(0.0, TIMES)),
        (1, []),
        (1, [(TIMES, TIMES[1:], None, 1.0, 0.0, -1, [])]),
        (1, [(TIMES, TIMES, np.ones(2), 1.0, 0.0, -1, [])]),
        (1, [(TIMES, TIMES, None, 1.0, 0.0, 3, [])]),
        (1, [(TIMES, TIMES, None, 1.0, 0.0, -1, [("state", 2, 1.0, (), ())])]),
        (1, [(TIMES, TIMES, None, 1.0, 0.0, -1, [("total", -1, 1.0, (), ())])]),
        (1, [(TIMES, TIMES, None, 1.0, 0.0, -1, [("state", 0, 1.0, (), (1,))])]),
        (2, 3),
        (3, 2),
        (5, np.array([0, 3], dtype=np.intp)),
        (6, np.zeros(1)),
        (7, np.eye(3)),
    ],
)
def test_a_readout_that_does_not_fit_is_refused(at, wrong):
    given, course = readout_arguments(), course_arguments()
    given[at] = wrong
    with pytest.raises(ValueError, match="does not fit"):
        course[4] = fitting.Readout(*given)
        fitting.Course(*course).point(VALUES)


@pytest.mark.parametrize(
    ("at", "wrong"),
    [(2, np.zeros((1, 1, 1))), (2, np.zeros((1, 2, 0))), (3, np.ones((3, 2))), (5, 1e-300), (6, 0)],
)
def test_a_course_that_does_not_fit_is_refused(at, wrong):
    given = course_arguments()
    given[at] = wrong
    with pytest.raises(ValueError, match="does not fit"):
        fitting.Course(*given).point(VALUES)


@pytest.mark.parametrize(
    ("unknowns", "rows", "moving"),
    [(2, 4, [0]), (3, 5, [0]), (3, 4, [3]), (3, 4, [-1]), (3, 4, [])],
)
def test_a_descent_that_does_not_fit_is_refused(unknowns, rows, moving):
    objective = least_squares(np.ones(rows), [0] * unknowns, [1] * unknowns)
    with pytest.raises(ValueError, match="does not fit"):
        fitting.Descent(objective, fitting.Course(*course_arguments()), moving)


@pytest.mark.parametrize("likelihood", ["normal", "poisson", "negative-binomial"])
def test_a_whole_fit_finds_scipys_maximum(likelihood):
    t, random = np.arange(31.0), np.random.default_rng(3)

    def means(beta, gamma, start, share):
        def slopes(x, _):
            return -beta * x[0] * x[1] / 5000, (beta * x[0] / 5000 - gamma) * x[1]

        x = odeint(slopes, [4990, start], t, rtol=1e-11, atol=1e-11)
        return x[1:, 1], -share * np.diff(x[:, 0])

    def cost(logs):
        total = 0.0
        for at, (y, mean) in enumerate(zip(ys, means(*np.exp(logs[:4])), strict=True)):
            if likelihood == "normal":
                total += stats.norm.logpdf(y, mean, np.sqrt(np.mean((y - mean) ** 2))).sum()
            else:
                k = np.exp(logs[4 + at]) if len(logs) > 4 else np.inf
                total += TestLikelihoods.log_probabilities(y, mean, k).sum()
        return -total

    truth = [0.7, 0.25, 10, 0.4]
    ys = [random.negative_binomial(20, 20 / (20 + mean)) for mean in means(*truth)]
    best = optimize.minimize(
        cost, np.log(truth + [20, 20] * (likelihood == "negative-binomial")), jac="3-point"
    )
    sir = ec.Compartmental(
        {"S": 4990, "I": 1, "R": 0},
        {"beta": 3, "gamma": 0.05},
        flows={"infections": ("S", "I", "beta*S*I/5000"), "recoveries": ("I", "R", "gamma*I")},
    )
    data = {"t": t[1:], "I": ys[0], "new_infections": ys[1]}
    fitted = ec.fit(sir, data, ["beta", "gamma", "I", "reporting[new_infections]"], likelihood)
    assert list(fitted.params.values()) == pytest.approx(np.exp(best.x[:4]), rel=1e-4)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


def test_a_plain_fit_does_not_import_scipy():
    program = """if True:
        import sys, epicore as ec
        model = ec.Compartmental({"I": 80, "R": 0}, {"g": 1}, flows={"ends": ("I", "R", "g*I")})
        ec.fit(model, {"t": [1, 2, 3, 4], "I": [61, 40, 33, 25]}, ["g"], "negative-binomial")
        assert "scipy" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", program], check=True)
