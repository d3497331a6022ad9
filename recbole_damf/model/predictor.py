"""A trained model, apart from how it was trained: scores and predictions in the data's own units."""

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor, nn

from recbole_damf.data.ratings import Ratings, uniform_pairs
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.link import Link

if TYPE_CHECKING:
    # It imports SciPy, which a model without one should not wait for.
    from recbole_damf.choice.model import ChoiceModel

UNKNOWN = -1
_PAIRS_PER_BLOCK = 32_768


class Predictor(nn.Module):
    """`score = u . v + b_u + b_i + offset`, and `prediction = clip(slope * score + intercept)`.

    For a model of labels, `prediction = link.mean(slope * score + intercept)` is a probability.
    The index `UNKNOWN` stands for a user or item with no factors and no bias.
    """

    line: Tensor
    limits: Tensor
    link = Link.IDENTITY
    # With a choice model and a weight above 0, items are ranked by the joint score. Predictions take no notice.
    choice: "ChoiceModel | None" = None
    choice_weight = 0.0

    def __init__(self, n_users: int, n_items: int, size: int) -> None:
        super().__init__()
        self.user_factors = nn.Parameter(torch.zeros(n_users, size))
        self.item_factors = nn.Parameter(torch.zeros(n_items, size))
        self.user_bias = nn.Parameter(torch.zeros(n_users))
        self.item_bias = nn.Parameter(torch.zeros(n_items))
        self.offset = nn.Parameter(torch.zeros(()))
        self.register_buffer("line", torch.tensor([1.0, 0.0]))
        self.register_buffer("limits", torch.tensor([-torch.inf, torch.inf]))

    @classmethod
    def from_state(cls, state: dict[str, Tensor], link: Link = Link.IDENTITY) -> Self:
        n_users, size = state["user_factors"].shape
        with torch.device("meta"):
            predictor = cls(n_users, len(state["item_factors"]), size)
        predictor.load_state_dict(state, assign=True)
        predictor.link = link
        return predictor.requires_grad_(False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.user_bias), len(self.item_bias)

    @property
    def logistic(self) -> bool:
        """Whether this is a model of labels."""
        return self.link.gives_probabilities

    def with_tensors(self, **tensors: Tensor) -> Self:
        """A model like this one, with other tables in place of some of its own."""
        other = copy.copy(self)
        other._parameters, other._buffers = dict(self._parameters), dict(self._buffers)
        for name, tensor in tensors.items():
            setattr(other, name, nn.Parameter(tensor, requires_grad=False) if name in self._parameters else tensor)
        return other

    def for_users(self, rows: Tensor, table: Tensor) -> Self:
        """The model for these users alone, some of them `UNKNOWN`. `table` has their biases and then their factors."""
        return self.with_tensors(user_bias=table[:, 0], user_factors=table[:, 1:])

    def for_items(self, table: Tensor) -> Self:
        """The model with these biases and factors for its items, and for any new ones that follow them."""
        other = self.with_tensors(item_bias=table[:, 0], item_factors=table[:, 1:])
        other.choice = self.choice and self.choice.with_new_items(len(table))
        return other

    def table(self, side: str, ids: Tensor) -> Tensor:
        """The bias and then the factors of these users or items."""
        factors, bias = _rows(getattr(self, f"{side}_factors"), getattr(self, f"{side}_bias"), ids)
        return torch.cat([bias[:, None], factors], dim=1)

    def score(self, users: Tensor, items: Tensor) -> Tensor:
        users, items = (torch.as_tensor(ids, device=self.offset.device) for ids in (users, items))
        blocks = zip(users.split(_PAIRS_PER_BLOCK), items.split(_PAIRS_PER_BLOCK), strict=True)
        return torch.cat([self._score_block(*block) for block in blocks])

    def score_all_items(self, users: Tensor) -> Tensor:
        factors, bias = _rows(self.user_factors, self.user_bias, users.to(self.offset.device))
        return torch.addmm(self.item_bias + self.offset, factors, self.item_factors.T).add_(bias[:, None])

    def ranking_scores(self, users: Tensor, items: Tensor) -> Tensor:
        """What these pairs are ranked by. They are not clipped, which would create ties."""
        scores = self.score(users, items)
        if self.choice is None or not self.choice_weight:
            return scores
        return self._joint_(scores, self.choice.log_chances_at(users.cpu().numpy(), items.cpu().numpy()))

    def ranking_scores_of_all_items(self, users: Tensor) -> Tensor:
        scores = self.score_all_items(users)
        if self.choice is None or not self.choice_weight:
            return scores
        return self._joint_(scores, self.choice.log_chances(users.cpu().numpy()))

    def _joint_(self, scores: Tensor, log_chances: np.ndarray) -> Tensor:
        """`log P(likes) + choice_weight x log P(chooses)`. It overwrites the scores."""
        assert self.choice is not None
        if self.link == Link.PROBIT:
            log_likes = _log_normal_cdf_(scores)
        elif self.link.gives_probabilities:
            log_likes = nn.functional.logsigmoid(scores)
        else:
            log_likes = _log_normal_cdf_(scores.sub_(self.choice.mean_rating).div_(self.choice.rating_error))
        return log_likes.add_(torch.from_numpy(log_chances).to(scores.device), alpha=self.choice_weight)

    def unclipped_rating(self, scores: Tensor) -> Tensor:
        if self.link == Link.LOGIT_BEFORE_LINE:
            return self.line[0] * scores.sigmoid() + self.line[1]
        return self.link.mean(self.line[0] * scores + self.line[1])

    def to_rating(self, scores: Tensor) -> Tensor:
        return self.unclipped_rating(scores).clamp(self.limits[0], self.limits[1])

    def uniform_pairs(self, most: int) -> tuple[Tensor, Tensor]:
        """Every pair, or a fixed random sample of them if there are more than `most`."""
        users, items = uniform_pairs(*self.shape, most)
        return torch.from_numpy(users), torch.from_numpy(items)

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        return self.to_rating(self.score(users, items))

    @torch.no_grad()
    def score_of(self, ratings: Ratings) -> Tensor:
        return self.score(torch.from_numpy(ratings.users), torch.from_numpy(ratings.items))

    def ranking_scores_of(self, ratings: Ratings) -> Tensor:
        return self.ranking_scores(torch.from_numpy(ratings.users), torch.from_numpy(ratings.items))

    def predictions_of(self, ratings: Ratings) -> Tensor:
        return self.to_rating(self.score_of(ratings))

    def evaluate(self, ratings: Ratings, keys: Iterable[str], weights: np.ndarray | None = None) -> dict[str, float]:
        """The value of each result key on these ratings.

        Args:
            ratings: The true ratings.
            keys: Such as `mse` or `graded_ndcg@5`.
            weights: Each rating's weight in `weighted_mse`. Unset: 1 / its propensity, or else 1.
        """
        return Judge(ratings, keys, weights=weights).values(self)

    def _score_block(self, users: Tensor, items: Tensor) -> Tensor:
        user_factors, user_bias = _rows(self.user_factors, self.user_bias, users)
        item_factors, item_bias = _rows(self.item_factors, self.item_bias, items)
        return (user_factors * item_factors).sum(1) + user_bias + item_bias + self.offset


def _rows(factors: Tensor, bias: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    known, rows = ids != UNKNOWN, ids.clamp(min=0)
    return factors.index_select(0, rows).mul_(known[:, None]), bias.index_select(0, rows) * known


def _log_normal_cdf_(values: Tensor) -> Tensor:
    """Several times as fast as `torch.special.log_ndtr`. It stops falling at -12, where single precision ends."""
    return values.clamp_(min=-12).mul_(-(0.5**0.5)).erfc_().mul_(0.5).log_()
