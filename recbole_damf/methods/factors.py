"""The factor model that all methods share, and the low-rank scores that losses are written in."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Score:
    """A users x items matrix that is never formed: the sum of `left @ right.T` over its terms."""

    terms: tuple[tuple[Tensor, Tensor], ...]

    def __sub__(self, other: "Score | float") -> "Score":
        if isinstance(other, Score):
            return Score(self.terms + tuple((left, -right) for left, right in other.terms))
        left, right = self.terms[0]
        return Score((*self.terms, (left.new_ones(len(left), 1), right.new_full((len(right), 1), -other))))

    def tables(self) -> tuple[Tensor, Tensor]:
        """The same matrix as one product."""
        if len(self.terms) == 1:
            return self.terms[0]
        lefts, rights = zip(*self.terms, strict=True)
        return torch.cat(lefts, dim=1), torch.cat(rights, dim=1)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        parts = [(left.index_select(0, users) * right.index_select(0, items)).sum(1) for left, right in self.terms]
        return sum(parts[1:], parts[0])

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


class FactorModel(nn.Module):
    """`u . v`, plus `b_u + b_i + offset` unless `offset` is None."""

    def __init__(self, n_users: int, n_items: int, size: int, offset: float | None, generator: torch.Generator) -> None:
        super().__init__()
        self.user_factors, self.item_factors = (
            nn.Parameter(nn.init.xavier_uniform_(torch.empty(count, size), generator=generator))
            for count in (n_users, n_items)
        )
        self.has_biases = offset is not None
        if offset is not None:
            self.user_bias = nn.Parameter(torch.zeros(n_users, 1))
            self.item_bias = nn.Parameter(torch.zeros(n_items, 1))
            self.offset = nn.Parameter(torch.tensor(offset))

    def score(self) -> Score:
        left: Tensor = self.user_factors
        right: Tensor = self.item_factors
        if self.has_biases:
            left = torch.cat([left, self.user_bias, torch.ones_like(self.user_bias)], dim=1)
            right = torch.cat([right, torch.ones_like(self.item_bias), self.item_bias + self.offset], dim=1)
        # Sparse kernels lack half precision, and sums over all users would drown in it.
        dtype = torch.promote_types(left.dtype, torch.float32)
        return Score(((left.to(dtype), right.to(dtype)),))

    def frozen(self) -> Score:
        """The score as a constant, for a loss that must not move this model."""
        with torch.no_grad():
            ((left, right),) = self.score().terms
        return Score(((left.detach(), right.detach()),))

    def parameter_groups(self, penalty: float) -> list[dict[str, object]]:
        """Adam's coupled weight decay is the gradient of `penalty / 2` times the squared tables."""
        tables = [parameter for name, parameter in self.named_parameters() if name != "offset"]
        groups: list[dict[str, object]] = [{"params": tables, "weight_decay": penalty}]
        return [*groups, {"params": [self.offset]}] if self.has_biases else groups

    @torch.no_grad()
    def limit_(self, bound: float) -> None:
        """Shrink rows until no `u . v` can exceed `bound` in size."""
        for table in (self.user_factors, self.item_factors):
            table.mul_((bound**0.5 / table.norm(dim=1, keepdim=True)).clamp_(max=1))
