"""The two kinds of backbone, each made into a network that any method can train."""

import copy
import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.networks import FactorModel, ScoringNetwork
from recbole_damf.core.scores import PairTerm, Score
from recbole_damf.core.settings import STOCK_BACKBONE_SETTINGS, Settings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.errors import SettingsError
from recbole_damf.model.backbone_registry import FACTORS, backbone_named, scores_pairs
from recbole_damf.model.pair_predictor import BackboneSpec, PairPredictor
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.seeding import seeded

logger = logging.getLogger(__name__)


def new_network(data: TrainingData, settings: Settings, stream: int = 0) -> ScoringNetwork:
    """An untrained network of the backbone that the settings name. Each `stream` has other initial weights."""
    shape, size, seed = (data.n_users, data.n_items), settings.embedding_size, seed_of(settings.seed, stream)
    arguments = _usable_arguments(settings)
    network: ScoringNetwork
    if settings.backbone == FACTORS:
        network = FactorModel(*shape, size, True, 0.0, torch.Generator().manual_seed(seed))
    else:
        spec = BackboneSpec(settings.backbone, size, arguments)
        with seeded(seed):
            backbone = spec.build(*shape)
        if scores_pairs(settings.backbone):
            network = PairNetwork(*shape, backbone, spec)
        else:
            network = EmbeddingNetwork(*shape, backbone)
    network.attach(data, settings)
    return network


def seed_of(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def _usable_arguments(settings: Settings) -> dict[str, Any]:
    """One file often serves many models, so RecBole's settings for another network are only reported."""
    given = settings.backbone_arguments
    if settings.backbone == FACTORS:
        unused = list(given)
    else:
        taken = inspect.signature(backbone_named(settings.backbone)).parameters
        unused = [name for name in given if name in STOCK_BACKBONE_SETTINGS and name not in taken]
    if unused:
        logger.warning("The backbone %s has no use for: %s.", settings.backbone, ", ".join(unused))
    return {name: value for name, value in given.items() if name not in unused}


class BackboneNetwork(ScoringNetwork):
    def __init__(self, n_users: int, n_items: int, backbone: nn.Module) -> None:
        super().__init__(n_users, n_items)
        # A user's own class, with methods that `nn.Module` does not declare.
        self.backbone: Any = backbone

    def match_parameters(self) -> list[nn.Parameter]:
        return list(self.backbone.parameters())

    @contextmanager
    def _without_dropout(self) -> Iterator[None]:
        was_training = self.backbone.training
        self.backbone.eval()
        try:
            yield
        finally:
            self.backbone.train(was_training)


class EmbeddingNetwork(BackboneNetwork):
    """A backbone that yields user and item tables. Its score is of low rank, so it has the exact form."""

    def __init__(self, n_users: int, n_items: int, backbone: nn.Module) -> None:
        super().__init__(n_users, n_items, backbone)
        self._edges = torch.zeros(2, 0, dtype=torch.int32)

    def attach(self, data: TrainingData, settings: CommonSettings) -> None:
        # The graph comes first, as sizing the features' weights calls `embeddings`.
        if hasattr(self.backbone, "set_graph"):
            self.set_extra_state(torch.from_numpy(np.stack([data.train.users, data.train.items])).int())
        super().attach(data, settings)

    def get_extra_state(self) -> Tensor:
        """The graph is saved with the weights, which predict rightly on no other."""
        return self._edges

    def set_extra_state(self, edges: Tensor) -> None:
        if not torch.equal(edges.cpu(), self._edges):
            self._edges = edges.cpu()
            self.backbone.set_graph(*self._edges.long())

    def embeddings(self) -> tuple[Tensor, Tensor]:
        # Graph networks use sparse products, which lack half precision on a GPU.
        with torch.autocast(self.user_bias.device.type, enabled=False):
            users, items = self.backbone.embeddings()
        expected = [(len(bias), users.shape[-1]) for bias in (self.user_bias, self.item_bias)]
        if [users.shape, items.shape] != expected:
            raise SettingsError(
                f"{type(self.backbone).__name__}.embeddings() gave the shapes {tuple(users.shape)} and "
                f"{tuple(items.shape)}. Return a row for each user and for each item: {expected[0]} and {expected[1]}."
            )
        return users, items

    def unrated_embeddings(self) -> tuple[Tensor, Tensor]:
        """The tables once every weight that no rated id depends on is 0. What is left comes from content."""
        tables = _Tables(self.backbone)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(self.user_bias.device.type, enabled=False),
        ):
            trained = {name: weight for name, weight in tables.named_parameters() if weight.requires_grad}
            weights = {name: weight.detach().clone().requires_grad_() for name, weight in trained.items()}
            rows = torch.cat(torch.func.functional_call(tables, weights, ()))
            if not rows.requires_grad:
                return super().unrated_embeddings()
            is_rated = torch.cat([self.readout.user_counts, self.readout.item_counts])[:, None] > 0
            # A plain sum would have no gradient through a normalising layer.
            direction = torch.rand(rows.shape, generator=torch.Generator().manual_seed(0)).to(rows) * is_rated
            gradients = torch.autograd.grad(rows, list(weights.values()), direction, materialize_grads=True)
            shared = {
                name: weight.detach() * (gradient.to_dense() != 0)
                for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
            }
            users, items = torch.func.functional_call(tables, shared, ())
        return users.nan_to_num(), items.nan_to_num()

    def frozen(self) -> Score:
        with self._without_dropout():
            return super().frozen()

    def rating_predictor(self) -> Predictor:
        with self._without_dropout():
            return super().rating_predictor()


class _Tables(nn.Module):
    """A backbone's `embeddings` as a `forward`, which is all that torch can call with other weights."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone: Any = backbone

    def forward(self) -> tuple[Tensor, Tensor]:
        return self.backbone.embeddings()


class PairNetwork(BackboneNetwork):
    """A backbone that scores pairs one by one, so it trains on mini-batches."""

    def __init__(self, n_users: int, n_items: int, backbone: nn.Module, spec: BackboneSpec) -> None:
        super().__init__(n_users, n_items, backbone)
        self._spec = spec

    def embeddings(self) -> tuple[Tensor, Tensor]:
        """Tables with no columns: the low-rank part of the score is the biases alone."""
        return self.user_bias[:, :0], self.item_bias[:, :0]

    def score(self) -> Score:
        return Score((self._term(), PairTerm(self._match)))

    def frozen(self) -> Score:
        return Score((*super().frozen().added, PairTerm(self._frozen_match)))

    def rating_predictor(self) -> PairPredictor:
        scorer = copy.deepcopy(self.backbone).float()
        seen = self.readout.user_counts > 0, self.readout.item_counts > 0
        return PairPredictor.over(super().rating_predictor(), scorer, self._spec, self.readout.score_scale.unit, *seen)

    def _match(self, users: Tensor, items: Tensor) -> Tensor:
        scores = self.backbone(users, items)
        if scores.numel() != len(users):
            raise SettingsError(
                f"{type(self.backbone).__name__}.forward gave the shape {tuple(scores.shape)} for {len(users)} "
                "pairs. Return one score for each pair."
            )
        return scores.view(-1)

    @torch.no_grad()
    def _frozen_match(self, users: Tensor, items: Tensor) -> Tensor:
        with self._without_dropout():
            return self._match(users, items)
