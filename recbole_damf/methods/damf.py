"""Domain adversarial matrix factorisation (Saito and Nomura, IJCAI 2022)."""

from typing import Annotated, ClassVar

from pydantic import Field
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import BetaRule, Search
from recbole_damf.core.default_beta import BetaSettings
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.networks import FactorModel
from recbole_damf.core.scores import Score
from recbole_damf.data.star_scale import HIGHEST, LOWEST


class DAMFSettings(BetaSettings):
    USUAL_BETA: ClassVar[float] = 0.08

    beta: Annotated[
        Annotated[float, Field(ge=-1, le=1)] | BetaRule | None, Search(0.01, 0.3, log=True, strength=True)
    ] = Field(
        None,
        description="Strength of the correction. Positive pulls unrated pairs down, negative pulls them up. "
        "`auto` estimates it from the log, and `mcar` chooses it on the MCAR sample. "
        f"Unset: {USUAL_BETA}, and less on a long-tailed log or with features.",
    )
    adversary_size: int | None = Field(
        8, ge=1, description="Number of the adversary's factors. Unset: as many as the predictor's."
    )
    adversary_bound: float | None = Field(
        1.0, gt=0, description="Largest size of the adversary's output, in stars. Unset: unbounded."
    )
    adversary_reg_weight: float = Field(0.0, ge=0, description="Penalty on the adversary's factors.")
    predictor_steps: int = Field(5, ge=1, description="Predictor steps before the adversary's turn.")
    adversary_steps: int = Field(1, ge=1, description="Adversary steps in each turn.")


class DAMF(TwoModelMethod):
    """The predictor p minimises `mean_O (p - r)^2 + beta divergence`, and the adversary q maximises
    `divergence = mean_D (p - q)^2 - mean_O (p - q)^2`.

    >>> Trainer(max_epochs=60, barebones=True).fit(DAMF(simulate(), beta=0.1))
    """

    name = "DAMF"
    Settings = DAMFSettings
    settings: DAMFSettings
    partner: FactorModel

    def build_parts(self) -> None:
        super().build_parts()
        self.partner = self.new_factors(self.settings.adversary_size or self.settings.embedding_size, biases=False)
        self.partner_penalty = self.settings.adversary_reg_weight
        self.turns = self.settings.predictor_steps, self.settings.adversary_steps
        self.after_partner_step()

    def divergence(self, batch: Batch, p: Score, q: Score) -> tuple[Tensor, Tensor]:
        """The divergence, and p on the observed pairs, which it computes on the way."""
        # The adversary lives around 0, a star below the scale. Mirrored, it lives a star above.
        if self.settings.strength < 0:
            q = q + (LOWEST + HIGHEST)
        everywhere = self.criterion.mean_distance_everywhere(batch, p, q)
        p_observed = batch.observed(p)
        return everywhere - batch.mean((self.criterion.rating(p_observed) - batch.observed(q)).square()), p_observed

    def loss(self, batch: Batch) -> Tensor:
        divergence, p_observed = self.divergence(batch, self.model.score(), self.partner.frozen())
        naive = batch.mean(self.criterion.error(p_observed, batch.ratings))
        self.report(naive_loss=naive, divergence=divergence, bound=naive + divergence)
        return naive + abs(self.settings.strength) * divergence

    def partner_loss(self, batch: Batch) -> Tensor:
        return -self.divergence(batch, self.model.frozen(), self.partner.score())[0]

    def after_partner_step(self) -> None:
        if self.settings.adversary_bound is not None:
            self.partner.limit_(self.settings.adversary_bound)

    def on_train_epoch_end(self) -> None:
        if self.logs_this_epoch:
            self.report(adversary_rms=self.partner.frozen().mean_square().clamp(min=0).sqrt())
        super().on_train_epoch_end()

    @property
    def remedy(self) -> str:
        if self.settings.adversary_bound is None:
            return "The adversary is unbounded: set adversary_bound, or raise adversary_reg_weight."
        return "Lower learning_rate or the size of beta, or raise reg_weight."
