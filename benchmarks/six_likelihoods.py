"""Six likelihoods as researchers write them, with a value for each unit, and simulated data for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import special

import fingerprint_rs as fr

Generator = np.random.Generator
FREE, POSITIVE, SHARE = (None, None), (1e-3, None), (1e-4, 1 - 1e-4)


@dataclass(frozen=True)
class Example:
    loglik: Callable[[np.ndarray, np.ndarray], np.ndarray]
    simulate: Callable[[np.ndarray, Generator], np.ndarray]
    truth: list[float]
    """It is also the start."""
    bounds: Any = None

    def data(self, rng: Generator) -> np.ndarray:
        return self.simulate(np.array(self.truth, dtype=float), rng)

    def fit(self, rng: Generator) -> Any:
        return fr.mle(self.loglik, self.data(rng), self.truth, bounds=self.bounds)


def _normal(y: np.ndarray, mean: Any, sd: Any) -> np.ndarray:
    return -(((y - mean) / sd) ** 2) / 2 - np.log(sd)


def selection(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Heckman's. The outcome is seen only where a probit says so, and the two errors are correlated."""
    (x, z, seen, y), sd, rho = data.T, np.exp(theta[5]), np.tanh(theta[6])
    index, mean = theta[0] + theta[1] * x + theta[2] * z, theta[3] + theta[4] * x
    given_y = (index + rho * (y - mean) / sd) / np.sqrt(1 - rho**2)
    return special.log_ndtr(np.where(seen, given_y, -index)) + seen * _normal(y, mean, sd)


def _selected(theta: np.ndarray, rng: Generator) -> np.ndarray:
    (x, z, u, e), rho = rng.normal(size=(4, 1200)), np.tanh(theta[6])
    seen = theta[0] + theta[1] * x + theta[2] * z + u > 0
    y = theta[3] + theta[4] * x + np.exp(theta[5]) * (rho * u + np.sqrt(1 - rho**2) * e)
    return np.column_stack([x, z, seen, y * seen])


def mixture(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Two regression lines, with a logistic model for which one a row follows."""
    x, y = data.T
    first, second = (_normal(y, a + b * x, np.exp(s)) for a, b, s in theta[:6].reshape(2, 3))
    odds = theta[6] + theta[7] * x
    return np.logaddexp(first + odds, second) - np.logaddexp(0, odds)


def _mixed(theta: np.ndarray, rng: Generator) -> np.ndarray:
    x = rng.normal(size=1000)
    a, b, s = theta[:6].reshape(2, 3)[1 * (rng.logistic(size=1000) > theta[6] + theta[7] * x)].T
    return np.column_stack([x, rng.normal(a + b * x, np.exp(s))])


@numba.njit
def _bandit(theta: np.ndarray, data: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """With any `luck` (subjects x trials x two uniform numbers), the subjects play, and `data` is filled in."""
    gain, loss, beta, stickiness, bias, forgetting, lapse = theta
    totals = np.zeros(len(data))
    for i, row in enumerate(data):
        values, last = np.full(2, 0.5), 0.0
        for t in range(80):
            p = lapse / 2 + (1 - lapse) / (1 + np.exp(beta * (values[0] - values[1]) - stickiness * last - bias))
            if len(luck):
                row[t] = luck[i, t, 0] < p
                row[80 + t] = luck[i, t, 1] < (0.75 if row[t] == t // 20 % 2 else 0.25)
            arm, reward = row[t], row[80 + t]
            totals[i] += np.log(p if arm else 1 - p)
            values[arm] += (gain if reward else loss) * (reward - values[arm])
            values[1 - arm] += forgetting * (0.5 - values[1 - arm])
            last = 2.0 * arm - 1
    return totals


def q_learning(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A row holds one subject's 80 choices between two arms, and then the rewards. Lapses are weakly identified."""
    return _bandit(theta, data, np.empty((0, 80, 2)))


def _played(theta: np.ndarray, rng: Generator) -> np.ndarray:
    _bandit(theta, data := np.zeros((60, 160), dtype=np.int64), rng.random((60, 80, 2)))
    return data


def latent_class(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The first class's share, and each of two classes' chances on seven binary items."""
    chances = theta[1:].reshape(2, 7).T
    given_class = data @ np.log(chances) + (1 - data) @ np.log1p(-chances)
    return np.log(np.exp(given_class) @ [theta[0], 1 - theta[0]])


def _answered(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return 1.0 * (rng.random((800, 7)) < theta[1:].reshape(2, 7)[1 * (rng.random(800) > theta[0])])


def hidden_markov(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A row is one subject's series. Two states' means, SDs and logits of leaving, and the logit of the first state."""
    densities = np.exp(_normal(data.T[:, :, None], theta[:2], theta[2:4]))
    a, b, first = special.expit(theta[4:])
    moves, belief, total = np.array([[1 - a, a], [b, 1 - b]]), np.array([first, 1 - first]), np.zeros(len(data))
    for density in densities:
        joint = belief * density
        evidence = joint[:, 0] + joint[:, 1]
        belief, total = joint / evidence[:, None] @ moves, total + np.log(evidence)
    return total


def _switched(theta: np.ndarray, rng: Generator) -> np.ndarray:
    chances, states = special.expit(theta[4:]), np.zeros((80, 30), dtype=int)
    states[:, 0] = rng.random(80) > chances[2]
    for t in range(1, 30):
        states[:, t] = states[:, t - 1] ^ (rng.random(80) < chances[states[:, t - 1]])
    return rng.normal(theta[states], theta[2 + states])


def _log_concentrations(theta: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """By Runge and Kutta's rule, at each of 12 hours."""
    absorption, volume, most, half, clearance = np.exp(theta[:5])

    def slope(t: float, c: np.ndarray) -> np.ndarray:
        return (doses * (absorption * np.exp(-absorption * t)) - most * c / (half + c) - clearance * c) / volume

    c, path, h = np.zeros(len(doses)), [], 0.5
    for t in h * np.arange(24):
        k2 = slope(t + h / 2, c + h / 2 * (k1 := slope(t, c)))
        k4 = slope(t + h, c + h * (k3 := slope(t + h / 2, c + h / 2 * k2)))
        path.append(c := c + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return np.log(path[1::2]).T


def drug(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """An ODE: an oral dose, with saturable and linear elimination. A row is one subject's dose and 12 measurements."""
    return _normal(data[:, 1:], _log_concentrations(theta, data[:, 0]), np.exp(theta[5])).sum(axis=1)


def _dosed(theta: np.ndarray, rng: Generator) -> np.ndarray:
    doses = np.repeat([25.0, 50, 100, 200, 400], 12)
    return np.column_stack([doses, rng.normal(_log_concentrations(theta, doses), np.exp(theta[5]))])


EXAMPLES = {
    "selection": Example(selection, _selected, [0.3, 0.7, 0.8, 1, 0.5, 0, 0.55]),
    "mixture of regressions": Example(mixture, _mixed, [0, 1, -0.5, 2, -0.5, 0, 0.3, 0.5]),
    "Q-learning": Example(
        q_learning, _played, [0.4, 0.2, 5, 0.3, 0.1, 0.1, 0.05], [(0, 1), (0, 1), (0, 50), FREE, FREE, (0, 1), (0, 1)]
    ),
    "latent class": Example(
        latent_class,
        _answered,
        [0.4, 0.85, 0.8, 0.75, 0.9, 0.7, 0.65, 0.8, 0.2, 0.3, 0.15, 0.4, 0.25, 0.1, 0.35],
        [SHARE] * 15,
    ),
    "hidden Markov": Example(
        hidden_markov, _switched, [0, 2, 1, 1.3, -2, -1.4, 0.4], [FREE, FREE, POSITIVE, POSITIVE, FREE, FREE, FREE]
    ),
    "ODE": Example(drug, _dosed, [0, 2.3, 1.8, 0.7, 0, -1.6]),
}
