"""The prior of one side's rows: a regression on covariates, whose useless groups switch themselves off."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recbole_damf.core.rank_context import RankContext
from recbole_damf.data.feature_products import is_wide, squared_lengths, total_variance
from recbole_damf.data.features import Feature
from recbole_damf.methods.bayes_mf.wide_fields import WideFields

# Shape and rate of the gamma priors on the precision of the rows, and on that of a group's coefficients.
ROW_PRIOR, GROUP_PRIOR = (0.5, 0.2), (0.5, 0.01)
# The constant, the history and the count.
FIXED_GROUPS = 3
# No id's covariates of one group lie farther from the centre than this.
_FARTHEST = 6.0
# In standard deviations of the ratings.
_LARGEST_PRIOR_EFFECT = 0.7


class Regression:
    """Fitted on the ids that have ratings. The others only follow it.

    Args:
        counts: Each id's number of training ratings.
        history: Columns that sum up what each id was rated with.
        features: One group each.
        ranks: This rank.
        is_used: For each feature, whether it takes part. Unset: all do.
    """

    def __init__(
        self,
        counts: np.ndarray,
        history: np.ndarray,
        features: Sequence[Feature],
        ranks: RankContext,
        is_used: Sequence[bool] | None = None,
    ) -> None:
        seen = np.flatnonzero(counts)
        used = {FIXED_GROUPS + i: each for i, each in enumerate(features) if is_used is None or is_used[i]}
        wide = {group: each for group, each in used.items() if is_wide(each)}
        # An id without ratings is taken for one of the least active, since no count below theirs was ever seen.
        log_counts = np.log1p(counts.clip(min=counts[seen].min()))[:, None]
        # A last row stands for an unknown id: no history, no ratings and blank features.
        narrow = {1: np.pad(history, [(0, 1), (0, 0)]), 2: np.append(log_counts, [[log_counts.min()]], axis=0)}
        narrow |= {group: np.pad(each.columns, [(0, 1), (0, 0)]) for group, each in used.items() if group not in wide}
        narrow = {group: columns - columns[seen].mean(axis=0) for group, columns in narrow.items()}

        # For each group: its number of coefficients, its factor, and the largest squared length of an id's columns.
        self._widths = np.zeros(FIXED_GROUPS + len(features), np.int64)
        scales, farthest = np.ones((2, len(self._widths)))
        self._widths[0] = 1
        for group, columns in narrow.items():
            self._widths[group], farthest[group] = columns.shape[1], np.square(columns).sum(axis=1).max()
            scales[group] = _scale(columns[seen].var(axis=0).sum(), farthest[group])
        for group, feature in wide.items():
            self._widths[group], farthest[group] = feature.shape[1], squared_lengths(feature).max()
            scales[group] = _scale(total_variance(feature, seen), farthest[group])

        scaled = (columns * float(scales[group]) for group, columns in narrow.items())
        covariates = np.concatenate([np.ones((len(counts) + 1, 1)), *scaled], axis=1, dtype=np.float32)
        self._covariates, self._unknown = ranks.tensor(covariates[:-1]), ranks.tensor(covariates[-1])
        self.seen, self._seen_ids = ranks.tensor((counts > 0).astype(np.float32)), seen
        self._unseen = ranks.tensor(np.flatnonzero(counts == 0))
        of_seen = covariates[seen].astype(np.float64)
        # The small systems are solved on the CPU in double precision, which not every accelerator has.
        self._gram = torch.from_numpy(of_seen.T @ of_seen)
        self._wide = WideFields(list(wide.values()), scales[list(wide)].tolist(), seen, of_seen) if wide else None
        # The prior's tails are heavy. This keeps a group that few ratings speak for from moving any id far.
        self._least_precision = ranks.tensor((farthest * scales**2 / _LARGEST_PRIOR_EFFECT**2).astype(np.float32))
        order = [0, *narrow, *wide]
        group_of = np.repeat(order, self._widths[order])
        self._group_of = torch.from_numpy(group_of)
        used_groups = np.flatnonzero(self._widths)
        self._used_groups, self._used_widths = ranks.tensor(used_groups), self._widths[used_groups]

        # Which coefficient each column of the features has, and its factor. That of an unused feature is 0.
        group_of_column = FIXED_GROUPS + np.repeat(np.arange(len(features)), [each.shape[1] for each in features])
        in_use, places = self._widths[group_of_column] > 0, np.zeros(len(group_of_column), np.int64)
        places[in_use] = np.argsort(group_of, kind="stable")[self._widths[:FIXED_GROUPS].sum() :]
        self._column_places = ranks.tensor(places)
        self._column_scales = ranks.tensor((scales[group_of_column] * in_use).astype(np.float32))

    def draw_coefficients(
        self, rows: Tensor, row_precision: Tensor, group_precision: Tensor, random: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """One row of coefficients for each dimension, and the means that they were drawn around."""
        weight, prior = row_precision.cpu().double()[:, None], group_precision.cpu()[:, self._group_of]
        precision = self._gram * weight[:, :, None]
        precision.diagonal(dim1=1, dim2=2).add_(prior[:, : len(self._gram)])
        if self._wide:
            of_seen = rows.cpu().numpy().T[self._seen_ids]
            table = self._wide.draw(of_seen, weight[:, 0].numpy(), prior.numpy().T, precision, random)
            drawn, expected = torch.from_numpy(table.T).to(rows).chunk(2)
            return drawn, expected
        moment = ((rows * self.seen) @ self._covariates).cpu().double() * weight
        factor = torch.linalg.cholesky(precision)
        whitened = torch.linalg.solve_triangular(factor, moment[:, :, None], upper=False)
        noise = torch.from_numpy(random.standard_normal(whitened.shape))
        both = torch.linalg.solve_triangular(factor.mT, torch.cat([whitened + noise, whitened], dim=2), upper=True)
        return both[:, :, 0].to(rows), both[:, :, 1].to(rows)

    def means(self, coefficients: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """The table of prior means, and the prior mean of an unknown id.

        Ids without ratings follow the expected coefficients. The draws of one that no rating pins down can be huge.
        """
        split = len(self._gram)
        means = coefficients[:, :split] @ self._covariates.T
        means[:, self._unseen] = expected[:, :split] @ self._covariates[self._unseen].T
        if self._wide:
            drawn, mean = (each[:, split:].cpu().numpy().T for each in (coefficients, expected))
            means += torch.from_numpy(self._wide.effects(drawn, mean).T).to(means)
        return means, expected[:, :split] @ self._unknown

    def by_column(self, coefficients: Tensor) -> Tensor:
        """What a unit of each of the features' own columns adds to each dimension."""
        return coefficients[:, self._column_places] * self._column_scales

    def draw_row_precision(self, rows: Tensor, means: Tensor, random: np.random.Generator) -> Tensor:
        return draw_precision(ROW_PRIOR, len(self._seen_ids), (rows - means).square_() @ self.seen, random)

    def draw_group_precision(self, coefficients: Tensor, random: np.random.Generator) -> Tensor:
        squares = coefficients.new_zeros(len(coefficients), len(self._widths))
        squares.index_add_(1, self._group_of.to(squares.device), coefficients.square())
        # An ignored field takes no random numbers, so the chain runs as it would without the field.
        drawn, used = torch.ones_like(squares), self._used_groups
        drawn[:, used] = draw_precision(GROUP_PRIOR, self._used_widths, squares[:, used], random)
        return drawn.maximum(self._least_precision)


def draw_precision(
    prior: tuple[float, float], count: int | np.ndarray, squares: Tensor, random: np.random.Generator
) -> Tensor:
    """The precision of `count` normal values whose squares add up to `squares`, under a gamma prior."""
    shape, rate = prior
    return torch.from_numpy(random.standard_gamma(shape + count / 2, squares.shape)).to(squares) / (rate + squares / 2)


def _scale(variance: float, farthest: float) -> float:
    """The factor that gives a group a total variance of 1, or less if any id would then lie too far out."""
    return 0.0 if variance <= 1e-18 else max(variance, farthest / _FARTHEST**2) ** -0.5
