"""The state of the Markov chain, and the running mean of its predictions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.networks import FeaturesBySide, Network
from recbole_damf.core.output_scaling import FixedPrecision
from recbole_damf.core.scores import Score, Term
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import MIDDLE
from recbole_damf.errors import SettingsError
from recbole_damf.methods.bayes_mf.priors import FIXED_GROUPS
from recbole_damf.model.link import Link
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import FIRST_NOISE_SHAPE

# From much smaller rows, the chain takes a hundred sweeps to find any tastes in a large, sparse log.
_START_SPREAD = 0.3
# During the burn-in the mean follows about this many of the latest sweeps, so that a short run predicts too.
_RECENT_SWEEPS = 4


@dataclass(frozen=True)
class Draw:
    """One side after a sweep. Each tensor has the bias in its first row, and then the factors."""

    rows: Tensor
    unknown: Tensor
    # What a unit of each of the features' columns adds to the row of an id without ratings.
    by_column: Tensor


class Side(nn.Module):
    """The users or the items. `rows` has one column for each: its bias, then its factors."""

    row_precision: Tensor
    group_precision: Tensor
    mean_bias: Tensor
    mean_factors: Tensor
    # What each of the features' columns adds to the two above. Empty in a chain that release 0.2 began.
    mean_by_column: Tensor
    # Each id's factor on the precision of its ratings, and the shape of their gamma prior.
    noise_scales: Tensor
    noise_shape: Tensor

    def __init__(self, count: int, size: int, summary_size: int, generator: torch.Generator) -> None:
        super().__init__()
        self.rows = nn.Parameter(_START_SPREAD * torch.randn(1 + size, count, generator=generator))
        self.register_buffer("row_precision", torch.full((1 + size,), _START_SPREAD**-2))
        self.register_buffer("group_precision", torch.ones(1 + size, FIXED_GROUPS))
        self.register_buffer("mean_bias", torch.zeros(count))
        self.register_buffer("mean_factors", torch.zeros(summary_size, count))
        self.register_buffer("mean_by_column", torch.zeros(0, 0))
        self.register_buffer("noise_scales", torch.ones(count))
        self.register_buffer("noise_shape", torch.tensor(FIRST_NOISE_SHAPE))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """The default number of factors follows the log, so stored weights bring their own."""
        for name in ("rows", "row_precision", "group_precision", "mean_factors"):
            own, stored = getattr(self, name), state_dict.get(prefix + name)
            if stored is not None and stored.shape[:1] != own.shape[:1] and stored.shape[1:] == own.shape[1:]:
                own.data = own.new_empty(stored.shape)
        if (stored := state_dict.get(prefix + "mean_by_column")) is not None:
            self.mean_by_column = self.mean_by_column.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def record_columns(self, draw: Draw, unknown_partner: Tensor, share: float, mixing: Tensor) -> None:
        """Columns are averaged and compressed as the ids are, so a new id gets the row that it would have had."""
        if share == 1:
            self.mean_by_column = draw.rows.new_zeros(1 + len(self.mean_factors), draw.by_column.shape[1])
        if self.mean_by_column.numel():
            mean, drawn = self.mean_by_column, draw.by_column
            mean[0].lerp_(drawn[0] + unknown_partner[1:] @ drawn[1:], share)
            mean[1:] = mixing @ torch.cat([mean[1:], drawn[1:]])


class BayesNetwork(FixedPrecision, Network):
    """Predicts the mean of the sampled products. The mean of the factors would be wrong, as they rotate."""

    tau: Tensor
    # The mean and the standard deviation of the training ratings in stars. For labels: their level, and 1.
    moments: Tensor
    mean_offset: Tensor
    # For labels: the variance of the draws around their mean, averaged over pairs.
    draw_variance: Tensor
    # The lowest squared error on held-out ratings so far, in the chain's units. Infinite until one is measured.
    held_out_error: Tensor
    sweeps: Tensor
    # The sweeps since the ratings last changed, and a checksum that tells when they do.
    sweeps_on_data: Tensor
    checksum: Tensor

    def __init__(self, data: TrainingData, size: int, summary_size: int, seed: int) -> None:
        super().__init__(data.n_users, data.n_items)
        generator = torch.Generator().manual_seed(seed)
        self.users = Side(data.n_users, size, summary_size, generator)
        self.items = Side(data.n_items, size, summary_size, generator)
        self.register_buffer("tau", torch.ones(()))
        self.register_buffer("moments", torch.tensor([0.0, 1.0]))
        self.register_buffer("mean_offset", torch.zeros(()))
        self.register_buffer("draw_variance", torch.zeros(()))
        self.register_buffer("held_out_error", torch.tensor(torch.inf))
        for name in ("sweeps", "sweeps_on_data", "checksum"):
            self.register_buffer(name, torch.tensor(0))

    def attach(self, data: TrainingData, settings: CommonSettings) -> None:
        if self.readout.trained and settings.is_logistic != Link(int(self.readout.link)).gives_probabilities:
            raise SettingsError("BayesMF cannot go on under another `loss` than it began with. Train a new model.")
        super().attach(data, settings)
        checksum = int(data.train.fingerprint()[:15], 16)
        if checksum != self.checksum:
            # The chain goes on from where it is, but its mean would be that of other ratings.
            self.sweeps_on_data.zero_()
            self.held_out_error.fill_(torch.inf)
            self.checksum.fill_(checksum)
        if not self.readout.trained:
            stars = self.readout.scale.to_stars(data.tamed(data.train).values)
            self.moments.copy_(torch.tensor([stars.mean(dtype=float), stars.std(dtype=float) or 1.0]))
            if settings.is_logistic:
                share = float(np.clip(data.train.values.mean(), 1e-4, 1 - 1e-4))
                self.moments.copy_(torch.tensor([MIDDLE + NormalDist().inv_cdf(share), 1.0]))
            self.mean_offset.zero_()

    def set_features(self, features: FeaturesBySide) -> None:
        super().set_features(features)
        for name, side in self._sides().items():
            side.group_precision = side.row_precision.new_ones(len(side.rows), FIXED_GROUPS + len(self.is_used(name)))

    def _sides(self) -> dict[str, Side]:
        return {"user": self.users, "item": self.items}

    def built_with(self) -> dict[str, object]:
        if not self.readout.trained:
            return {"embedding_size": len(self.users.rows) - 1}
        loss = "logistic" if Link(int(self.readout.link)).gives_probabilities else "squared"
        return super().built_with() | {"embedding_size": len(self.users.rows) - 1, "loss": loss}

    @property
    def probit_level(self) -> float:
        """What the rows' products are added to, for labels."""
        return float(self.moments[0]) - MIDDLE

    def draw_as_score(self) -> Score:
        """The products of the rows as they stand."""
        users, items = self.users.rows.data.T, self.items.rows.data.T
        return Score((Term(users[:, 1:], items[:, 1:], (users[:, :1].contiguous(), items[:, :1].contiguous())),))

    def record(self, of_users: Draw, of_items: Draw, burn_in: int) -> None:
        """Add a sweep's tables to the mean, as departures from an unknown id, whose row is then 0."""
        self.sweeps += 1
        self.sweeps_on_data += 1
        share = self._share_of_sweep(burn_in)
        unknown_user, unknown_item = of_users.unknown, of_items.unknown
        users, items = of_users.rows - unknown_user[:, None], of_items.rows - unknown_item[:, None]
        self.mean_offset.lerp_(unknown_user[0] + unknown_item[0] + unknown_user[1:] @ unknown_item[1:], share)
        self.users.mean_bias.lerp_(users[0] + unknown_item[1:] @ users[1:], share)
        self.items.mean_bias.lerp_(items[0] + unknown_user[1:] @ items[1:], share)
        left = torch.cat([self.users.mean_factors, users[1:]])
        right = torch.cat([self.items.mean_factors * (1 - share), items[1:] * share])
        to_left, to_right = compression(left, right, len(self.users.mean_factors))
        self.users.mean_factors.copy_(to_left @ left)
        self.items.mean_factors.copy_(to_right @ right)
        shares = torch.cat([right.new_full((len(to_right),), 1 - share), right.new_full((len(items) - 1,), share)])
        self.users.record_columns(of_users, unknown_item, share, to_left)
        self.items.record_columns(of_items, unknown_user, share, to_right * shares)

    def standardised(self, ratings: np.ndarray) -> np.ndarray:
        """In the chain's units."""
        mean, spread = self.moments.tolist()
        return (self.readout.scale.to_stars(ratings) - mean) / spread

    def mean_at(self, users: Tensor, items: Tensor) -> Tensor:
        """The mean of the draws so far at these pairs, in the chain's units."""
        products = (self.users.mean_factors[:, users] * self.items.mean_factors[:, items]).sum(0)
        return products + self.users.mean_bias[users] + self.items.mean_bias[items] + self.mean_offset

    def record_variance(self, users: Tensor, items: Tensor, burn_in: int) -> None:
        """Add how far this sweep's draw lies from the mean, at these pairs."""
        mean = self.mean_at(users, items)
        # Pairs that are all but certain have the widest draws, yet those hardly move their probability.
        weights = (-(mean + self.probit_level).square() / 2).softmax(0)
        variance = weights @ (self.draw_as_score().at(users, items) - mean).square()
        self.draw_variance.lerp_(variance, self._share_of_sweep(burn_in))

    def _share_of_sweep(self, burn_in: int) -> float:
        done = int(self.sweeps_on_data)
        return 1 / (min(done, burn_in, _RECENT_SWEEPS) + max(done - burn_in, 0))

    def _mean_and_spread(self) -> tuple[float, float]:
        """From the chain's standardised values to stars."""
        mean, spread = self.moments.tolist()
        if int(self.readout.link) == Link.PROBIT:
            # The mean of Phi over the draws is close to Phi of their mean, shrunk for their variance.
            spread = (1 + float(self.draw_variance)) ** -0.5
            mean = MIDDLE + spread * self.probit_level
        return mean, spread

    def feature_maps(self) -> dict[str, Tensor]:
        maps = {name: side.mean_by_column.T for name, side in self._sides().items() if side.mean_by_column.numel()}
        return self.readout.feature_maps(maps, self._mean_and_spread()[1])

    def rating_predictor(self) -> Predictor:
        mean, spread = self._mean_and_spread()
        factors = self.users.mean_factors.T.contiguous(), self.items.mean_factors.T.contiguous() * spread
        biases = self.users.mean_bias * spread, self.items.mean_bias * spread
        return self.readout.predictor(*factors, *biases, self.mean_offset * spread + mean)


def compression(left: Tensor, right: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """What mixes each table into `size` rows, equally large, whose product is the closest to `left.T @ right`."""
    left_root, right_root = _root(left), _root(right)
    left_vectors, values, right_vectors = torch.linalg.svd(left_root.T @ right_root)
    scale = values[:size].clamp(min=1e-6 * float(values[0]) + 1e-30).rsqrt()
    # Each side is mixed by way of the other's root, which needs no inverse.
    to_left, to_right = right_root @ right_vectors[:size].T * scale, left_root @ left_vectors[:, :size] * scale
    return to_left.T.to(left), to_right.T.to(right)


def _root(table: Tensor) -> Tensor:
    """A square matrix R with `R R^T = table table^T`, but for a trace that keeps it regular."""
    gram = (table @ table.T).cpu().double()
    gram.diagonal().mul_(1 + 1e-4).add_(1e-20)
    return torch.linalg.cholesky(gram)
