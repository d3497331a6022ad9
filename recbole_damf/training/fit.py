"""From a method and its settings to a trained model. On the way, fields are screened and `beta` is chosen."""

import logging
from dataclasses import replace

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.default_beta import BetaSettings, warn_of_collapse
from recbole_damf.core.module import RatingModule
from recbole_damf.core.networks import Network
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import describe_strays
from recbole_damf.model.upgrades import upgraded_checkpoint
from recbole_damf.training.beta_search import Pilots
from recbole_damf.training.checkpoints import read_checkpoint
from recbole_damf.training.distributed.launcher import keeping_ranks
from recbole_damf.training.feature_choice import with_feature_choices
from recbole_damf.training.lightning_fit import Fitted, fit_module
from recbole_damf.training.run_options import Run
from recbole_damf.training.wild_scores import warn_of_wild_scores

logger = logging.getLogger(__name__)


@keeping_ranks()
def fit(
    method: type[RatingModule], data: TrainingData, settings: CommonSettings, run: Run, network: Network | None = None
) -> Fitted:
    """Train `network` from its weights as they stand, or else a new one."""
    resumed = upgraded_checkpoint(read_checkpoint(run.resume), {})["hyper_parameters"] if run.resume else {}
    if resumed:
        settings = settings.resuming(resumed, data)
    elif network is not None and network.readout.trained:
        settings = settings.resuming(network.built_with(), data)
    else:
        settings = with_feature_choices(settings, data, run)
    rule = settings.beta_rule
    if rule:
        beta = resumed["beta"] if "beta" in resumed else Pilots(method, data, settings, run).choose(rule)
        logger.info("beta: %s chose %g.", rule, beta)
        settings = settings.replace(beta=beta, tuned_on_mcar=settings.tuned_on_mcar or rule == "mcar")
    fitted = fit_module(method.with_settings(data, settings, network), run)
    if not run.is_side_fit:
        if strays := describe_strays(data.train.values, *data.usual_range):
            logger.warning("%s", strays)
        predictor, used = fitted.network.predictor(), fitted.settings
        if not (isinstance(used, BetaSettings) and warn_of_collapse(predictor, data, used)):
            warn_of_wild_scores(predictor, data, used)
    return replace(fitted, beta_rule=rule)
