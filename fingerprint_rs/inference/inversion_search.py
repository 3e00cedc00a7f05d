"""The search for the solutions of a block of resamples, all in step.

A *move* is a change from the original fit to a truth to simulate from. Its *miss* is how far the simulation's estimate
then falls short of ours, and a *solution* is a move that does not miss. Both are rows of whitened coordinates, whose
unit is a standard error. `inversion_equations` computes the misses.

An estimate is about the truth plus noise. So each *step* changes the move by its miss, times a *gain* for each
coordinate. A gain starts at 1, and moves within limits towards the secant method's: the last step over the fall in the
miss. So it falls where steps overshoot, and one coordinate that has no solution runs off without disturbing the others.
Where that does not settle, Newton's method takes over.

Estimates *move in jumps* if they are no smooth function of the truth, as for a discrete response.
"""

import numpy as np

from ..core import Array, Indices, Mask
from ..engine.outcomes import AT_A_JUMP, Failed, Status, Warned, all_ok
from ..engine.protocol import Fits
from .inversion_equations import Equations

_MOST_STEPS = 25
"""The most simulations that a search makes for its steps by gains. Newton's steps may make as many again."""

# These lengths are in standard errors.
LONGEST_STEP = 3.0
"""No step is longer than this in any coordinate."""
_LAST_STEP = 0.02
"""A step this short in every coordinate is the last, and leaves a miss of about a tenth of itself."""
_LAST_STEP_AMID_JUMPS = 0.1
"""Where estimates move in jumps, a step with no more than this root mean square is the last. The noise that is left
widens an interval by under 0.5%."""
_SLOPE_STEP = 0.02
"""The length of the step over which Newton's method measures its slopes."""
_UNSOLVED = 1.0
"""A search has not found its solution if its median miss over the coordinates is larger than this."""

_WORSE = 1.2
"""A move *stands*, or is kept, if it misses by less than this factor times the least miss so far, plus `_LEEWAY`."""
_LEEWAY = 0.5
"""The further standard errors by which a move may miss, and still stand."""

# A secant from one step is noisy, so the gains are held within limits.
_LEAST_GAIN = 0.02
"""The least gain that the secant method may lead to."""
_MOST_GAIN = 8.0
"""The greatest gain that the secant method may lead to."""
_LEAST_GAIN_DIVISOR = 1 / 2
"""The least number by which one step can divide a gain."""
_MOST_GAIN_DIVISOR = 3
"""The greatest number by which one step can divide a gain."""


def solve(equations: Equations, numbers: Indices, starts: Array, *, has_jumps: bool) -> Fits:
    """Solve the resamples that have these numbers, from a row of `starts` each. The result's parameters are moves.

    `has_jumps` says that an estimate is no smooth function of the truth. A search that does not settle keeps the
    nearest point that it found.
    """
    search = _Search(equations, numbers, starts, has_jumps=has_jumps)
    search.abandon_poor_starts()
    unsettled = search.step_by_gains()
    if not has_jumps and len(unsettled) > 0:
        search.step_by_newton(unsettled)
    return search.finish()


class _Search:
    """The state of the searches. Each array has a row for each resample, and `rows` always means some of those."""

    def __init__(self, equations: Equations, numbers: Indices, starts: Array, *, has_jumps: bool) -> None:
        self.equations = equations
        self.has_jumps = has_jumps
        self.simulate_and_fit = equations.estimator.of(numbers)
        """The function that simulates and fits any of these resamples."""
        self.evaluations = np.zeros(len(numbers), np.intp)
        """The number of evaluations that each search has made."""
        self.moves = starts.copy()
        """The move that each search has come to."""
        self.misses = self._misses_at(np.arange(len(numbers)), self.moves)
        """The miss of each search's move."""
        self.steps = np.zeros_like(self.moves)
        """The step that each search would take next."""

    def _misses_at(self, rows: Indices, moves: Array) -> Array:
        """Simulate these rows' resamples after these moves, count the evaluations, and give the misses."""
        misses = self.equations.misses(self.simulate_and_fit, rows, moves)
        self.evaluations[rows] += misses.evaluations
        return misses.values

    def _are_long(self, steps: Array) -> Mask:
        """Tell which steps are too long to be a search's last. One that is NaN is not, so its search ends."""
        if self.has_jumps:
            root_mean_squares = np.sqrt(np.mean(steps**2, axis=1))
            return np.asarray(root_mean_squares > _LAST_STEP_AMID_JUMPS)
        return np.asarray(np.abs(steps).max(axis=1) > _LAST_STEP)

    def abandon_poor_starts(self) -> None:
        """Go back to the original fit wherever a start does clearly worse than that.

        A start that is a guess is about as long as the miss at the fit, so that need not be simulated to compare them.
        """
        start_lengths = _lengths(self.moves)
        is_away_from_fit = start_lengths > 0
        is_poor = is_away_from_fit & ~_stand(_lengths(self.misses), start_lengths)
        rows = np.flatnonzero(is_poor)
        if len(rows) > 0:
            self.moves[rows] = 0
            self.misses[rows] = self._misses_at(rows, self.moves[rows])

    def step_by_gains(self) -> Indices:
        """Step until the steps are short, and give the rows whose steps are still long after `_MOST_STEPS`.

        Those rows are left at the best move that they found, with no next step.
        """
        gains = np.ones_like(self.moves)
        best_moves = self.moves.copy()
        best_misses = self.misses.copy()
        self.steps = np.clip(self.misses, -LONGEST_STEP, LONGEST_STEP)
        for _ in range(_MOST_STEPS):
            rows = np.flatnonzero(self._are_long(self.steps))
            if len(rows) == 0:
                break
            trial_moves = self.moves[rows] + self.steps[rows]
            trial_misses = self._misses_at(rows, trial_moves)
            trial_lengths = _lengths(trial_misses)
            least_lengths = _lengths(best_misses[rows])

            is_best = trial_lengths < least_lengths
            best_moves[rows[is_best]] = trial_moves[is_best]
            best_misses[rows[is_best]] = trial_misses[is_best]

            stands = _stand(trial_lengths, least_lengths)
            refused = rows[~stands]
            self.steps[refused] /= 2
            gains[refused] /= 2

            taken = rows[stands]
            new_misses = trial_misses[stands]
            falls = self.misses[taken] - new_misses
            gains[taken] = _next_gains(gains[taken], self.steps[taken], falls)
            self.moves[taken] = trial_moves[stands]
            self.misses[taken] = new_misses
            self.steps[taken] = np.clip(gains[taken] * new_misses, -LONGEST_STEP, LONGEST_STEP)

        unsettled = np.flatnonzero(self._are_long(self.steps))
        self.moves[unsettled] = best_moves[unsettled]
        self.misses[unsettled] = best_misses[unsettled]
        self.steps[unsettled] = 0
        return unsettled

    def step_by_newton(self, rows: Indices) -> None:
        """Take Newton's steps for these rows while they help, with no more simulations than the gains could take.

        Gains cannot follow where one coordinate moves the others' estimates much, as a heavy tail's shape does.
        """
        simulations_in_a_step = self.equations.n_coordinates + 1
        for _ in range(_MOST_STEPS // simulations_in_a_step):
            inverse_slopes = np.linalg.pinv(self._slopes(rows))
            steps = np.einsum("rij,rj->ri", inverse_slopes, self.misses[rows])
            # A step that is too long is shortened as a whole, so that it keeps its direction.
            longest_parts = np.abs(steps).max(axis=1, keepdims=True)
            steps /= np.maximum(longest_parts / LONGEST_STEP, 1)
            trial_moves = self.moves[rows] + steps
            trial_misses = self._misses_at(rows, trial_moves)
            is_better = _lengths(trial_misses) < _lengths(self.misses[rows])
            self.moves[rows[is_better]] = trial_moves[is_better]
            self.misses[rows[is_better]] = trial_misses[is_better]
            rows = rows[is_better & self._are_long(steps)]
            if len(rows) == 0:
                break

    def _slopes(self, rows: Indices) -> Array:
        """Measure how the estimates follow the truth, as rows x estimate's coordinates x truth's coordinates.

        A slope is 0 where its simulation fails.
        """
        n_coordinates = self.equations.n_coordinates
        slopes = np.empty((len(rows), n_coordinates, n_coordinates))
        for coordinate, nudge in enumerate(_SLOPE_STEP * np.eye(n_coordinates)):
            nudged_misses = self._misses_at(rows, self.moves[rows] + nudge)
            slopes[:, :, coordinate] = np.nan_to_num(self.misses[rows] - nudged_misses) / _SLOPE_STEP
        return slopes

    def finish(self) -> Fits:
        """Take each search's last step untried, if the model allows where it leads, and give the solutions."""
        params_after_step = self.equations.params(self.moves + self.steps)
        is_allowed = np.isfinite(params_after_step).all(axis=1)
        self.moves[is_allowed] += self.steps[is_allowed]
        is_lost = np.asarray(np.isnan(self.misses).any(axis=1))
        self.moves[is_lost] = np.nan
        saw_second_mode = np.zeros(len(self.moves), dtype=bool)
        return Fits(self.moves, self._status(is_lost), self.evaluations, saw_second_mode)

    def _status(self, is_lost: Mask) -> Status:
        """Judge each search by its last miss. Amid jumps, a moderate one means that the estimate jumps past ours."""
        status = all_ok(len(self.moves))
        typical_misses = np.median(np.abs(self.misses), axis=1)
        is_unsolved = typical_misses > _UNSOLVED
        status[is_unsolved] = Warned("it was not brought to the estimate")
        if self.has_jumps:
            status[is_unsolved & (typical_misses < LONGEST_STEP)] = AT_A_JUMP
        status[is_lost] = Failed("no simulation could be fitted")
        return status


def _lengths(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=1)


def _stand(miss_lengths: Array, least_lengths: Array) -> Mask:
    """Tell which moves miss by little enough to stand, beside the least miss so far. One whose miss is NaN does not."""
    return miss_lengths < _WORSE * least_lengths + _LEEWAY


def _next_gains(gains: Array, steps: Array, falls: Array) -> Array:
    """Bring each gain towards the secant's, which is the coordinate's step over the fall in its miss.

    The fall after a short step comes mostly from the longer steps of other coordinates, so such a step has less
    weight. With a weight of 1 the gain becomes the secant's, as far as the limits allow, and with 0 it is unchanged.
    """
    weights = steps**2 / np.max(steps**2, axis=1, keepdims=True)
    ratios_to_secant = np.nan_to_num(gains * falls / steps, nan=1.0)  # No step and no fall leave a gain as it is.
    divisors = np.clip(ratios_to_secant, _LEAST_GAIN_DIVISOR, _MOST_GAIN_DIVISOR)
    return np.clip(gains / divisors**weights, _LEAST_GAIN, _MOST_GAIN)
