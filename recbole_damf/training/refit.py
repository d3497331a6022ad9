"""`refit: true`: once a model has been scored, the same training on the whole log."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.core.networks import Network
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.training.fit import fit
from recbole_damf.training.lightning_fit import Fitted
from recbole_damf.training.run_options import Run

logger = logging.getLogger(__name__)


def whole_log(data: TrainingData, held_out: Sequence[Ratings]) -> TrainingData:
    """The training data with the rest of the log in `train`. A uniform sample is no part of the log."""
    # A script may have put a whole part into the training rows already.
    missing = [part for part in held_out if not part.is_among([data.train]).all()]
    return replace(data, train=Ratings.joined([data.train, *missing]), valid=None, train_share=1.0)


def refit(
    method: type[RatingModule],
    whole: TrainingData,
    settings: CommonSettings,
    scored: Fitted,
    run: Run,
    start: Network | None = None,
) -> Fitted:
    """Train anew on the whole log, with what the first fit chose.

    Args:
        method: The method of the first fit.
        whole: What `whole_log` gives.
        settings: As the user gave them, so that defaults which follow the data follow the whole log.
        scored: The first fit.
        run: The first fit's run. Its devices are used again.
        start: The weights that the first fit started from. None: new ones.
    """
    chosen: dict[str, object] = {
        "epochs": scored.epochs,
        "stopping_step": None,
        "tuned_on_mcar": scored.settings.tuned_on_mcar,
    }
    chosen |= scored.network.built_with()
    if scored.beta_rule:
        chosen["beta"] = scored.settings.model_dump()["beta"]
    logger.info("Refitting on all %d ratings of the log, for %d epochs.", len(whole.train), scored.epochs)
    settings = settings.replace(**chosen)
    # These were measured on ratings that are training ratings now.
    start = start or method.build_network(whole, settings)
    start.choice = scored.network.choice
    start.readout.unrated_shifts.copy_(scored.network.readout.unrated_shifts)
    refitted = fit(method, whole, settings, run.for_side_fits(), start)
    return replace(refitted, beta_rule=scored.beta_rule)
