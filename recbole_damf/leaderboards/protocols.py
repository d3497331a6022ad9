"""The protocols of a leaderboard. Each has its form of the study, its defaults, rows, metrics and captions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from recbole_damf.core.module import RatingModule
from recbole_damf.core.weighted import WeightedSettings
from recbole_damf.data.ratings import Study
from recbole_damf.data.splits import hold_out, how_split
from recbole_damf.leaderboards.content import Content
from recbole_damf.leaderboards.study_forms import binarised, binary_threshold
from recbole_damf.metrics.catalogue import is_error, needs_labels, result_keys

Specs = list[dict[str, Any]]

_SHOWN_WITH_FEATURES = ("BayesMF", "DAMF")


class Graded:
    """Trains and tests on the ratings as they are. The other protocols differ from this one."""

    name = "graded"
    # The row that differences are taken from.
    reference = "MF"
    topk: Sequence[int] = (5,)
    # For the methods that have them.
    settings: Mapping[str, Any] = MappingProxyType({})
    trains_on_labels = False
    # DAMF's bound is one on squared errors of ratings.
    has_curves = True
    about_stock_models = (
        "RecBole's models take each logged rating as a click, and only rank. Context-aware ones learn which ratings "
        "are above the mean."
    )
    # With these, the default board would be too long to read.
    _left_off: Sequence[str] = ("SNIPS", "MRDR", "DR_MSE", "StableDR", "TDR", "AS_IPS", "CVIB", "AutoDebias")

    def named(self, text: str, pattern: str) -> str:
        """A folder's name or a title, which says so if the protocol is not the usual one."""
        return text if self.name == Graded.name else pattern.format(text, self.name)

    def threshold(self, study: Study, given: float | None) -> float | None:
        return given

    def form(self, study: Study, threshold: float | None) -> Study:
        return study

    def label_threshold(self, threshold: float | None) -> float | None:
        """What the judge is told, which sees the study in this protocol's form."""
        return threshold

    def takes(self, method: type[RatingModule]) -> bool:
        return method.name not in self._left_off

    def default_specs(self, methods: Sequence[type[RatingModule]], with_features: bool) -> Specs:
        specs: Specs = []
        for method in methods:
            variants = self._variants(method)
            if with_features and method.name in _SHOWN_WITH_FEATURES:
                variants.append({"features": True})
            specs += [{"model": method.name, **variant} for variant in variants]
        return specs

    def _variants(self, method: type[RatingModule]) -> Specs:
        variants: Specs = [{}]
        if issubclass(method.Settings, WeightedSettings):
            variants.append({"propensity": "naive_bayes"})
        elif not method.Settings().uses_mcar:
            variants.append({"calibrate": True})
        if method.Settings.chooses_beta():
            variants.append({"beta": "auto"})
        return variants

    def keys(self, study: Study, topk: Sequence[int], threshold: float | None) -> list[str]:
        errors = ["mse", "rmse", "mae", "mse_unseen", *_weighted(study)]
        keys = [*errors, *result_keys(["graded_ndcg", "graded_recall"], topk)]
        return keys if threshold is None else [*keys, "auc", *result_keys(["binary_ndcg", "binary_recall"], topk)]

    def headline(self, keys: Sequence[str]) -> list[str]:
        """The one or two metrics that the board is summed up by. The first orders the rows."""
        return _first_two(keys, "weighted_mse" if "weighted_mse" in keys else "mse", "graded_ndcg")

    def tuning_metric(self, topk: Sequence[int]) -> str | None:
        """None for each model's usual one."""
        return None

    def families(self, keys: Sequence[str], first: str) -> list[list[str]]:
        """The metrics of each table: the protocol's own, and then any that `threshold` adds."""
        added = list(filter(needs_labels, keys))
        own = sorted((key for key in keys if key not in added), key=lambda key: key != first)
        return [own, added] if added else [own]

    def caveat(self, content: Content) -> str | None:
        """What the test set favours."""
        if "weighted_mse" in content["protocol"]["metrics"]:
            return (
                "The test set is as biased as the log. The weighted errors correct that with the dataset's "
                "propensities (SNIPS), and are as right as those are. On the other metrics, a debiased model looks "
                "worse than it is."
            )
        if not content["dataset"]["uniform_test"]:
            return "The test set is as biased as the log, so a debiased model looks worse here than it is."
        return None

    def labelling(self, threshold: float | None) -> list[str]:
        """Which ratings count as positive, on a board that has positives."""
        return [] if threshold is None else [f"Ratings {positives(threshold)} count as positive."]

    def conventions(self, threshold: float | None) -> list[str]:
        notes = ["NDCG and Recall are graded, and rank each user's rated test items."]
        if threshold is not None:
            notes.append(
                f"Binary metrics count ratings {positives(threshold)} as positive. Users with no "
                "positive test item are left out of them, and AUC also leaves out users with no negative one."
            )
        return notes


class Binary(Graded):
    """Trains and tests on 0/1 labels, as most papers since 2022 do."""

    name = "binary"
    settings = MappingProxyType({"loss": "logistic", "propensity": "logistic"})
    trains_on_labels = True
    has_curves = False
    about_stock_models = (
        "RecBole's models take each positive label as a click, and only rank. Context-aware ones learn the labels."
    )
    _left_off = ()

    def threshold(self, study: Study, given: float | None) -> float | None:
        return binary_threshold(study, given)

    def form(self, study: Study, threshold: float | None) -> Study:
        return study if threshold is None else binarised(study, threshold)

    def label_threshold(self, threshold: float | None) -> None:
        return None

    def _variants(self, method: type[RatingModule]) -> Specs:
        return [{}]

    def keys(self, study: Study, topk: Sequence[int], threshold: float | None) -> list[str]:
        rankings = result_keys(["binary_ndcg", "binary_recall", "binary_f1"], topk)
        return ["mse", "mse_unseen", *_weighted(study), "pooled_auc", *rankings]

    def headline(self, keys: Sequence[str]) -> list[str]:
        return _first_two(keys, "binary_ndcg", "pooled_auc", "weighted_mse" if "weighted_mse" in keys else "mse")

    def families(self, keys: Sequence[str], first: str) -> list[list[str]]:
        return [sorted(keys, key=lambda key: (key != first, is_error(key)))]

    def labelling(self, threshold: float | None) -> list[str]:
        return super().labelling(threshold) or ["The ratings are 0 and 1 as given."]

    def conventions(self, threshold: float | None) -> list[str]:
        labels = "The ratings are 0 and 1 as given"
        if threshold is not None:
            labels = f"Ratings {positives(threshold)} are 1 and the rest 0"
        return [
            f"{labels}, in training and in the test. Unless told otherwise, models that have the choice use the "
            "logistic loss and logistic propensities. No model or propensity reads a test label.",
            "NDCG, Recall and F1 rank each user's own test items. A user with no positive has NDCG 1 and Recall 0.",
            "F1 is the harmonic mean of the average precision (hits over k) and the average Recall.",
            "AUC is pooled over all test pairs, so it rewards knowing which users rate highly. NDCG is the telling "
            "column.",
            "MSE is that of the predicted probability against the label.",
        ]


class Lists(Graded):
    """Ranks the whole catalogue, for held-out ratings of the log."""

    name = "lists"
    reference = "Popularity"
    topk = (10,)
    has_curves = False

    def form(self, study: Study, threshold: float | None) -> Study:
        """Nobody chose the items of a uniform test. The validation ratings take its place, and new ones are cut."""
        if not study.uniform_test:
            return study
        data, test = study.training, study.training.require_valid("A board of lists on a study with a random test")
        train, valid = hold_out(data.train, how_split(data.train, test))
        share = data.train_share and data.train_share * len(train) / len(data.train)
        return replace(
            study, training=replace(data, train=train, valid=valid, train_share=share), test=test, uniform_test=False
        )

    def takes(self, method: type[RatingModule]) -> bool:
        return method.name in _SHOWN_WITH_FEATURES

    def default_specs(self, methods: Sequence[type[RatingModule]], with_features: bool) -> Specs:
        ours = [{"model": method.name, "choice_weight": weight} for method in methods for weight in (0, 0.25, 0.5, 1)]
        return [*ours, {"model": "EASE"}]

    def keys(self, study: Study, topk: Sequence[int], threshold: float | None) -> list[str]:
        return result_keys(["list_ndcg", "list_recall", "dislikes", "coverage"], topk)

    def headline(self, keys: Sequence[str]) -> list[str]:
        return _first_two(keys, "list_ndcg", "dislikes")

    def tuning_metric(self, topk: Sequence[int]) -> str:
        return f"list_ndcg@{topk[0]}"

    def caveat(self, content: Content) -> str:
        return (
            "These are ratings that users chose to give, so the test favours lists of what they would have found "
            "anyway. An item that a user would like, and has never met, counts as a miss."
        )

    def labelling(self, threshold: float | None) -> list[str]:
        return [f"Ratings {'above the training mean' if threshold is None else positives(threshold)} count as liked."]

    def conventions(self, threshold: float | None) -> list[str]:
        return [
            "Each user with a training rating gets a list from all items, but for those that they rated before.",
            f"{self.labelling(threshold)[0]} NDCG and Recall count the liked test items, for users who have any.",
            "Dislikes are the share of the listed items with a test rating that were not liked. Coverage is the share "
            "of the items that are on some list, and its interval is rough.",
        ]


PROTOCOLS = {protocol.name: protocol for protocol in (Graded(), Binary(), Lists())}


def protocol_of(content: Content) -> Graded:
    return PROTOCOLS[content["protocol"]["protocol"]]


def positives(threshold: float) -> str:
    """`of 3 or more`, or `above 2` for a threshold that is the next number after 2 in single precision."""
    rounded = f"{threshold:g}"
    if np.float32(threshold) == np.nextafter(np.float32(rounded), np.float32(np.inf)):
        return f"above {rounded}"
    return f"of {rounded} or more"


def _weighted(study: Study) -> list[str]:
    return ["weighted_mse", "weighted_mae"] if study.test.propensities is not None and not study.uniform_test else []


def _first_two(keys: Sequence[str], *names: str) -> list[str]:
    """The first key of each of these metrics."""
    firsts = {key.partition("@")[0]: key for key in reversed(keys)}
    return [firsts[name] for name in names if name in firsts][:2]
