"""AutoDebias (Chen et al., SIGIR 2021): weights and imputed ratings that are learnt on the MCAR sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import Search
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.rank_context import RankContext
from recbole_damf.core.scores import Score, Term
from recbole_damf.core.settings import LossSettings
from recbole_damf.data.star_scale import HIGHEST, LOWEST, MIDDLE
from recbole_damf.validation import filled


def gradients_of(loss: Tensor, network: nn.Module, ranks: RankContext) -> dict[Tensor, Tensor]:
    """The gradient for each parameter, averaged over the ranks. No parameter's `grad` is touched."""
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
    return {each: ranks.average(gradient.contiguous()) for each, gradient in zip(parameters, gradients, strict=True)}


@contextmanager
def moved_by(direction: dict[Tensor, Tensor], distance: float) -> Iterator[None]:
    """Within the block each parameter is moved along its direction. Afterwards it is exactly what it was."""
    originals = {parameter: parameter.data for parameter in direction}
    try:
        for parameter, original in originals.items():
            parameter.data = original + distance * direction[parameter]
        yield
    finally:
        for parameter, original in originals.items():
            parameter.data = original


# The length of the step whose two ends give a derivative by their difference.
_NUDGE = 0.03
_LARGEST_LOG_WEIGHT = 2.0


class AutoDebiasSettings(LossSettings):
    imputation_weight: Annotated[float, Search(0.01, 1, log=True, strength=True)] = Field(
        0.2, ge=0, description="The paper's lambda: the weight of the term over all pairs."
    )
    trial_rate: float = Field(0.1, gt=0, description="Size of the predictor's trial step.")
    meta_reg_weight: float = Field(1.0, ge=0, description="Penalty on the terms of the learnt weights.")

    @property
    def uses_mcar(self) -> bool:
        return True


class Debiasing(nn.Module):
    """The logarithms of w1 and w2, each a user term plus an item term plus a third, and the imputed rating m."""

    def __init__(self, n_users: int, n_items: int, mean: float) -> None:
        super().__init__()
        # Column 0 is for w1, and column 1 for w2.
        self.by_user, self.by_item = nn.Parameter(torch.zeros(n_users, 2)), nn.Parameter(torch.zeros(n_items, 2))
        self.by_rating = nn.Parameter(torch.zeros(int(HIGHEST - LOWEST) + 1))
        # Entry 0 is for pairs outside the log, and entry 1 for those in it.
        self.by_observed = nn.Parameter(torch.zeros(2))
        self.imputation = nn.Parameter(torch.full((2,), (mean - MIDDLE) / (HIGHEST - MIDDLE)).clamp(-0.9, 0.9).atanh())

    def parameter_groups(self, penalty: float) -> list[dict[str, Any]]:
        terms = [self.by_user, self.by_item, self.by_rating, self.by_observed]
        return [{"params": terms, "weight_decay": penalty}, {"params": [self.imputation]}]

    def pair_terms(self, column: int) -> Score:
        by_user, by_item = self.by_user[:, column, None].float(), self.by_item[:, column, None].float()
        return Score((Term(by_user[:, :0], by_item[:, :0], (by_user, by_item)),))

    def rating_term(self, ratings: Tensor) -> Tensor:
        """Ratings between whole stars share the terms of their two neighbours."""
        stars = torch.arange(LOWEST, HIGHEST + 1, device=ratings.device)
        return ((1 - (ratings[:, None] - stars).abs()).clamp(min=0) * self.by_rating).sum(1)

    def imputed(self) -> Tensor:
        return MIDDLE + (HIGHEST - MIDDLE) * self.imputation.tanh()


class AutoDebias(TwoModelMethod):
    """The predictor minimises `mean_O w1 e + lambda mean_D w2 error(p, m)`.

    w1, w2 and m minimise the MCAR sample's error after one trial step of the predictor.

    >>> Trainer(max_epochs=60, barebones=True).fit(AutoDebias(simulate(), imputation_weight=0.1))
    """

    name = "AutoDebias"
    Settings = AutoDebiasSettings
    settings: AutoDebiasSettings
    partner: Debiasing

    def build_parts(self) -> None:
        super().build_parts()
        self.sample = self.data.require_mcar("AutoDebias")
        self.partner = Debiasing(
            self.data.n_users, self.data.n_items, self.scale.to_stars(float(self.data.train.values.mean()))
        )
        self.partner_penalty = self.settings.meta_reg_weight

    def on_train_start(self) -> None:
        super().on_train_start()
        self.sample_batches = self.batch_source(self.sample.without_propensities())

    def weighted_error(self, batch: Batch, p: Score) -> Tensor:
        meta, imputed = self.partner, self.partner.imputed()

        def imputed_error(scores: Tensor, pair_terms: Tensor, observed: int = 0) -> Tensor:
            return _weight(pair_terms + meta.by_observed[observed]) * self.criterion.error(scores, imputed[observed])

        w2_terms = meta.pair_terms(1)
        everywhere = batch.mean_everywhere(imputed_error, p, w2_terms)
        p_observed, w2_observed = batch.observed(p), batch.observed(w2_terms)
        # The mean over all pairs has taken the log's pairs for unobserved ones.
        mistaken = imputed_error(p_observed, w2_observed, 1) - imputed_error(p_observed, w2_observed, 0)
        everywhere = everywhere + self.data.density * batch.mean(mistaken)
        w1 = _weight(batch.observed(meta.pair_terms(0)) + meta.rating_term(batch.ratings))
        return (
            batch.mean(w1 * self.criterion.error(p_observed, batch.ratings))
            + self.settings.imputation_weight * everywhere
        )

    def loss(self, batch: Batch) -> Tensor:
        self.partner.requires_grad_(False)
        loss = self.weighted_error(batch, self.model.score())
        self.partner.requires_grad_(True)
        return loss

    def partner_loss(self, batch: Batch) -> Tensor:
        """Not the sample's error itself, but a quantity with the same gradient, over the trial rate.

        With v the gradient of the sample's error after the trial step, that is minus the derivative of the
        predictor's loss along v. A difference gives it for any backbone, with no second backward pass.
        """
        weights = self.model.penalised_parameters()
        step = gradients_of(self.loss(batch), self.model, self.rank_context)
        for weight in weights:
            step[weight] = step[weight] + filled(self.settings.reg_weight) * weight.detach()
        with moved_by(step, -self.settings.trial_rate):
            sample = self.sample_batches.batch(self.steps_done)
            v = gradients_of(sample.mean(self.errors(sample, self.model.score())), self.model, self.rank_context)
        nudge = _NUDGE / max(float(nn.utils.get_total_norm(list(v.values()))), 1e-12)
        with moved_by(v, nudge):
            ahead = self.weighted_error(batch, self.model.frozen())
        with moved_by(v, -nudge):
            behind = self.weighted_error(batch, self.model.frozen())
        return (behind - ahead) / (2 * nudge)


def _weight(logarithm: Tensor) -> Tensor:
    return logarithm.clamp(max=_LARGEST_LOG_WEIGHT).exp()
