"""A trained model whose backbone scores pairs, and so cannot be stored as factors."""

import inspect
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from recbole_damf.errors import SettingsError
from recbole_damf.model.backbone_registry import backbone_named
from recbole_damf.model.link import Link
from recbole_damf.model.predictor import UNKNOWN, Predictor
from recbole_damf.model.seeding import seeded

_TYPICAL_PAIRS = 4096


@dataclass(frozen=True)
class BackboneSpec:
    """How to build a backbone again, in plain values."""

    backbone: str
    size: int
    arguments: dict[str, Any]

    def build(self, n_users: int, n_items: int) -> nn.Module:
        network = backbone_named(self.backbone)
        try:
            inspect.signature(network).bind(n_users, n_items, self.size, **self.arguments)
        except TypeError as error:
            raise SettingsError(
                f"The backbone {self.backbone} cannot be built ({error}). It is called with n_users, n_items, "
                "embedding_size and the keywords in backbone_settings."
            ) from None
        return network(n_users, n_items, self.size, **self.arguments)


class PairPredictor(Predictor):
    """`score = unit * scorer(u, i) + b_u + b_i + offset`. The factor tables have no columns.

    For an unknown user or item the scorer's mean output stands in.
    """

    unit: Tensor
    typical_output: Tensor
    seen_users: Tensor
    seen_items: Tensor
    # Once the users are numbered anew: the number by which the scorer knows each.
    scorer_users: Tensor | None = None

    def __init__(self, n_users: int, n_items: int, scorer: nn.Module, spec: BackboneSpec) -> None:
        super().__init__(n_users, n_items, 0)
        self.scorer, self.spec = scorer, spec
        self.register_buffer("unit", torch.ones(()))
        self.register_buffer("typical_output", torch.zeros(()))
        self.register_buffer("seen_users", torch.ones(n_users, dtype=torch.bool))
        self.register_buffer("seen_items", torch.ones(n_items, dtype=torch.bool))
        self.eval().requires_grad_(False)

    @classmethod
    def over(
        cls,
        biases: Predictor,
        scorer: nn.Module,
        spec: BackboneSpec,
        unit: float,
        seen_users: Tensor,
        seen_items: Tensor,
    ) -> Self:
        """The sum of a predictor that has only biases and a scorer whose output is `unit` ratings large."""
        predictor = cls(len(seen_users), len(seen_items), scorer, spec).to(seen_users.device)
        generator = torch.Generator().manual_seed(0)
        known = seen_users.nonzero()[:, 0], seen_items.nonzero()[:, 0]
        pairs = [ids[torch.randint(len(ids), (_TYPICAL_PAIRS,), generator=generator)] for ids in known]
        own = {"unit": torch.tensor(unit), "typical_output": scorer(*pairs).float().mean()}
        own |= {"seen_users": seen_users, "seen_items": seen_items}
        predictor.load_state_dict(predictor.state_dict() | biases.state_dict() | own)
        predictor.link = biases.link
        return predictor

    @classmethod
    def from_spec(cls, spec: BackboneSpec, state: dict[str, Tensor], link: Link) -> Self:
        shape = len(state["user_bias"]), len(state["item_bias"])
        # Initial weights that are about to be replaced should not use up the caller's random numbers.
        with seeded(0):
            predictor = cls(*shape, spec.build(*shape), spec)
        predictor.load_state_dict(state)
        predictor.link = link
        return predictor

    def for_users(self, rows: Tensor, table: Tensor) -> Self:
        seen = self.seen_users[rows] & (rows != UNKNOWN)
        return super().for_users(rows, table).with_tensors(seen_users=seen, scorer_users=rows)

    def for_items(self, table: Tensor) -> Self:
        seen = nn.functional.pad(self.seen_items, (0, len(table) - len(self.seen_items)))
        return super().for_items(table).with_tensors(seen_items=seen)

    def score_all_items(self, users: Tensor) -> Tensor:
        n_items = len(self.item_bias)
        scores = self.score(users.repeat_interleave(n_items), torch.arange(n_items).repeat(len(users)))
        return scores.view(len(users), n_items)

    def _score_block(self, users: Tensor, items: Tensor) -> Tensor:
        known = (users != UNKNOWN) & (items != UNKNOWN) & self.seen_users[users] & self.seen_items[items]
        outputs = self.typical_output.repeat(len(users))
        if known.any():
            numbers = users[known] if self.scorer_users is None else self.scorer_users[users[known]]
            outputs[known] = self.scorer(numbers, items[known]).view(-1).to(outputs)
        return super()._score_block(users, items) + self.unit * outputs
