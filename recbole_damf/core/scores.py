"""The scores that losses are written in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import embedding

from recbole_damf.errors import SettingsError


@dataclass(frozen=True, eq=False)
class Term:
    """`left @ right.T`, plus a column of user biases and one of item biases, or neither."""

    left: Tensor
    right: Tensor
    biases: tuple[Tensor, Tensor] | None = None

    @functools.cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The same matrix as one product: biases become extra columns."""
        if self.biases is None:
            return self.left, self.right
        by_user, by_item = self.biases
        left = torch.cat([self.left, by_user, torch.ones_like(by_user)], dim=1)
        return left, torch.cat([self.right, torch.ones_like(by_item), by_item], dim=1)

    def detached(self) -> "Term":
        biases = self.biases and (self.biases[0].detach(), self.biases[1].detach())
        return Term(self.left.detach(), self.right.detach(), biases)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        values = (self.left.index_select(0, users) * self.right.index_select(0, items)).sum(1)
        if self.biases is None:
            return values
        by_user, by_item = self.biases
        return values + by_user.view(-1).index_select(0, users) + by_item.view(-1).index_select(0, items)


@dataclass(frozen=True, eq=False)
class PairTerm:
    """A matrix that is known only pair by pair, so that only mini-batches can use it."""

    at: Callable[[Tensor, Tensor], Tensor]

    @property
    def tables(self) -> tuple[Tensor, Tensor]:
        raise SettingsError("This backbone scores pairs, so it has no embeddings. Use the batch's own means.")


AnyTerm = Term | PairTerm


@dataclass(frozen=True)
class Score:
    """A users x items matrix that is never formed. Subtract another score or a number from it."""

    added: tuple[AnyTerm, ...]
    subtracted: tuple[AnyTerm, ...] = ()
    constant: float = 0.0

    def __add__(self, number: float) -> "Score":
        return replace(self, constant=self.constant + number)

    def __sub__(self, other: "Score | float") -> "Score":
        if not isinstance(other, Score):
            return replace(self, constant=self.constant - other)
        return Score(self.added + other.subtracted, self.subtracted + other.added, self.constant - other.constant)

    def combine(self, values_of: Callable[[AnyTerm], Tensor]) -> Tensor:
        """The score at some pairs, from each term's values there."""
        total = functools.reduce(torch.add, map(values_of, self.added))
        total = functools.reduce(torch.sub, map(values_of, self.subtracted), total)
        return total + self.constant if self.constant else total

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        return self.combine(lambda term: term.at(users, items))

    def tables(self) -> tuple[Tensor, Tensor]:
        """The same matrix as one product."""
        pairs = [term.tables for term in self.added] + [(term.tables[0], -term.tables[1]) for term in self.subtracted]
        left, right = pairs[0]
        if self.constant:
            pairs.append((left.new_ones(len(left), 1), right.new_full((len(right), 1), self.constant)))
        if len(pairs) == 1:
            return left, right
        lefts, rights = zip(*pairs, strict=True)
        return torch.cat(lefts, dim=1), torch.cat(rights, dim=1)

    def dense(self) -> Tensor:
        left, right = self.tables()
        return left @ right.T

    def blocks(self, users: Tensor, items: Tensor) -> Tensor:
        """For each row of ids in `users` and the same row of `items`, the scores of all their pairs."""
        left, right = self.tables()
        return embedding(users, left) @ embedding(items, right).mT

    def mean_product(self, other: "Score") -> Tensor:
        """The exact mean over all pairs of this score times another, in O((m + n) d^2)."""
        (left, right), (other_left, other_right) = self.tables(), other.tables()
        return ((left.T @ other_left) * (right.T @ other_right)).sum() / (len(left) * len(right))

    def mean_square(self) -> Tensor:
        left, right = self.tables()
        return (_Gram.apply(left) * _Gram.apply(right)).sum() / (len(left) * len(right))


class _Gram(torch.autograd.Function):
    """`table.T @ table`, with one product backward where autograd would take two."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, table: Tensor) -> Tensor:
        ctx.save_for_backward(table)
        return table.T @ table

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> Tensor:
        (table,) = ctx.saved_tensors  # type: ignore[attr-defined]
        return table @ (gradients[0] + gradients[0].T)
