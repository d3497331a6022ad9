"""One Bayesian step for some users, or some items, with the other side held fixed. Those are their partners.

A row is a bias and factors. Whatever method trained the model, its rows show what a row should look like: how it
follows its partners, and how far ratings move it from there. That is the prior of a new id. A known id starts from its
row, which its earlier ratings make that much more certain.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_matrix, diags

from recbole_damf.model.link import Link
from recbole_damf.model.residuals import Residuals

_MOST_IDS = 3000
_RIDGE = 0.05
_PRIOR_ROUNDS, _NEWTON_STEPS = 8, 8
# Of an id's earlier ratings, this many stand for all.
_MOST_EARLIER = 256
_RATINGS_PER_BLOCK = 50_000


@dataclass(frozen=True)
class NewRatings:
    """Parallel arrays. `replaced` has the rating that each one takes the place of, or else NaN."""

    ids: np.ndarray
    partners: np.ndarray
    values: np.ndarray
    replaced: np.ndarray


class RowPrior:
    """A normal prior on the rows of one side.

    Args:
        rows: The trained rows, without what features add.
        partners: The other side's rows.
        pattern: Ids x partners: 1 for each pair that was trained on.
        traits: A few numbers for each partner, on whose mean an id's row is regressed.
        link: The model's link.
        residuals: Its residuals.
    """

    def __init__(
        self,
        rows: np.ndarray,
        partners: np.ndarray,
        pattern: csr_matrix,
        traits: np.ndarray,
        link: Link,
        residuals: Residuals,
    ) -> None:
        self._link, self._residuals, self._traits = link, residuals, traits
        self._variance = max(residuals.variance, 1e-9)
        # What one rating says about its score. A label's variance is also the information that it holds on its logit.
        self._information = self._variance / link.logit**2 if link.gives_probabilities else 1 / self._variance
        active = np.flatnonzero(pattern.getnnz(axis=1))
        ids = active[:: -(-len(active) // _MOST_IDS)]
        pattern, rows = pattern[ids], rows[ids]
        counts = pattern.getnnz(axis=1)
        self._count_range = counts.min(), counts.max()

        described = self._describe(pattern)
        self._centre, self._typical_row = described.mean(axis=0), rows.mean(axis=0, dtype=float)
        centred = described - self._centre
        gram = centred.T @ centred
        ridge = np.diag(gram.diagonal() * (_RIDGE + len(gram) / len(ids)) + 1e-9)
        self._coefficients = np.linalg.solve(gram + ridge, centred.T @ (rows - self._typical_row))
        is_large = len(active) > 10 * _MOST_IDS
        self._covariance = self._fit_covariance(rows - self.means(pattern), pattern, partners, is_large)

    def means(self, pattern: csr_matrix) -> np.ndarray:
        """The rows that are expected of ids with these partners."""
        return self._typical_row + (self._describe(pattern) - self._centre) @ self._coefficients

    def _describe(self, pattern: csr_matrix) -> np.ndarray:
        counts = pattern.getnnz(axis=1)
        # Partners that came after training have no traits.
        sums = pattern[:, : len(self._traits)] @ self._traits
        # The regression knows nothing of ids with more or fewer ratings than all that it was fitted on.
        return np.column_stack([np.log(counts.clip(*self._count_range)), diags(1 / (counts + 3)) @ sums])

    def _fit_covariance(
        self, departures: np.ndarray, pattern: csr_matrix, partners: np.ndarray, is_large: bool
    ) -> np.ndarray:
        """Trained rows are shrunk towards the mean, so each id's posterior variance is added to their spread."""
        seen = departures.T @ departures / len(departures)
        if is_large:
            # The mean posterior variance needs fewer ids, and takes most of the time.
            pattern = pattern[::5]
        inputs = (_inputs(partners[own]) for own in np.split(pattern.indices, pattern.indptr[1:-1]))
        information = np.array([each.T @ each for each in inputs]) * self._information
        covariance, identity = 2 * seen, np.eye(len(seen))
        for _ in range(_PRIOR_ROUNDS):
            covariance = seen + np.linalg.inv(identity + covariance @ information).mean(axis=0) @ covariance
        return covariance

    def learnt_rows(
        self, rows: np.ndarray, earlier: csr_matrix, new: NewRatings, partners: np.ndarray, offset: float
    ) -> np.ndarray:
        """The posterior means of some ids, numbered from 0.

        Args:
            rows: As they stand. For an id with no earlier rating, only what its features add.
            earlier: Their partners so far.
            new: Their new ratings. Each id has at least one.
            partners: The other side's rows.
            offset: What is added to every score.
        """
        added = np.isnan(new.replaced)
        every = earlier + csr_matrix((np.ones(added.sum()), (new.ids[added], new.partners[added])), shape=earlier.shape)
        # New partners also move what is expected of an id.
        shifts = self.means(every) - self.means(earlier) * (earlier.getnnz(axis=1) > 0)[:, None]
        starts, order = np.append(0, np.bincount(new.ids).cumsum()), np.argsort(new.ids, kind="stable")
        learnt = np.empty(rows.shape)
        for ids in _alike_in_size(np.diff(starts), earlier.getnnz(axis=1).clip(max=_MOST_EARLIER)):
            entries, weights = _padded(starts[ids], starts[ids + 1], len(order))
            own = order[entries]
            ratings = NewRatings(ids, new.partners[own], new.values[own], new.replaced[own])
            certainty = self._certainty(earlier, ids, partners)
            learnt[ids] = rows[ids] + self._moves(rows[ids], shifts[ids], certainty, ratings, weights, partners, offset)
        return learnt

    def _certainty(self, earlier: csr_matrix, ids: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """For each id, what its earlier ratings add to the precision of its row."""
        entries, weights = _padded(earlier.indptr[ids], earlier.indptr[ids + 1], _MOST_EARLIER)
        inputs = _inputs(partners[earlier.indices[entries]])
        inputs = inputs * np.sqrt(self._information * weights, dtype=np.float32)[..., None]
        return _gram(inputs, inputs)

    def _moves(
        self,
        rows: np.ndarray,
        shifts: np.ndarray,
        certainty: np.ndarray,
        new: NewRatings,
        weights: np.ndarray,
        partners: np.ndarray,
        offset: float,
    ) -> np.ndarray:
        """By Newton's method, for a block of ids. `new` and `weights` have a row for each. Padding weighs 0."""
        inputs, moves = _inputs(partners[new.partners]).astype(float), shifts.copy()
        is_change = ~np.isnan(new.replaced)
        for _ in range(_NEWTON_STEPS if self._link.gives_probabilities else 1):
            scores = _times(inputs, rows + moves) + partners[new.partners, 0] + offset
            slopes, curvatures = self._terms(scores, new.values)
            # The rating that was replaced is part of the row and of its certainty already.
            slopes = weights * (slopes - is_change * self._terms(scores, np.nan_to_num(new.replaced))[0])
            hessians = certainty + _gram(inputs * (weights * curvatures * ~is_change)[..., None], inputs)
            gradients = _times(inputs.swapaxes(1, 2), slopes) - _times(certainty, moves)
            # Multiplied through by the covariance, which is singular where a model has unused factors.
            systems = np.eye(rows.shape[1]) + self._covariance @ hessians
            moves += np.linalg.solve(systems, (gradients @ self._covariance.T + shifts - moves)[..., None])[..., 0]
        return moves

    def _terms(self, scores: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each rating's log-likelihood in its score, and its curvature."""
        targets = values - self._residuals.mean
        if not self._link.gives_probabilities:
            return (targets - scores) / self._variance, np.full(scores.shape, 1 / self._variance)
        slopes, curvatures = self._link.label_terms(torch.from_numpy(scores), torch.from_numpy(targets))
        return slopes.numpy(), curvatures.numpy()


def _inputs(partners: np.ndarray) -> np.ndarray:
    """What a row is multiplied by: 1 for its bias, and the partner's factors. It overwrites `partners`."""
    partners[..., 0] = 1
    return partners


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.swapaxes(1, 2) @ right


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _alike_in_size(*counts: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of ids whose counts are within a factor of two, so that little of a block is padding."""
    sizes, groups = np.unique(2 ** np.ceil(np.log2(np.stack(counts, axis=1).clip(min=4))), axis=0, return_inverse=True)
    for group, size in enumerate(sizes.sum(axis=1)):
        ids = np.flatnonzero(groups.ravel() == group)
        yield from np.array_split(ids, min(len(ids), int(len(ids) * max(size, 64) // _RATINGS_PER_BLOCK) + 1))


def _padded(firsts: np.ndarray, ends: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` evenly spread entries of each range, and how many of the range each stands for."""
    counts = (ends - firsts)[:, None]
    taken = counts.clip(max=most)
    places, stands_for = np.arange(taken.max()), counts / taken.clip(min=1)
    is_real = places < taken
    return (firsts[:, None] + (places * stands_for).astype(int)) * is_real, stands_for * is_real
