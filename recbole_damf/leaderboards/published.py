"""Figures from papers, to set beside ours where the dataset and the protocol are theirs. All are quoted, none rerun."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recbole_damf.data.ratings import Ratings, Study, fingerprint_of
from recbole_damf.leaderboards.content import Published, PublishedRow
from recbole_damf.leaderboards.entries import Entry
from recbole_damf.leaderboards.study_forms import USUAL_THRESHOLD

_COAT_SIZES = [6960, 4640]
_COAT_PROFILE = "528441c22ba4432c8a6c2c999e96d99d38727926a4116cafdd4e141e5dc7c8ac"


class _Quote(NamedTuple):
    name: str
    # Our name for the method, if we have it.
    model: str | None
    figures: tuple[float, ...]
    source: str
    uses_mcar: bool = False


_UPO = "UPO (AAAI 2026), Table 2"
_CVIB = "Wang et al. (NeurIPS 2020), their notebook"
_DAMF = "Saito and Nomura (IJCAI 2022)"

_BINARY_KEYS = ("pooled_auc", "binary_ndcg@5")
_BINARY = [
    _Quote("UPO", None, (0.749, 0.691), _UPO),
    _Quote("CVIB", "CVIB", (0.719, 0.652), _CVIB),
    _Quote("DCE-TDR", None, (0.740, 0.651), _UPO),
    _Quote("StableDR", "StableDR", (0.735, 0.640), _UPO),
    _Quote("TDR-JL", "TDR", (0.731, 0.639), _UPO),
    _Quote("DR-MSE", "DR_MSE", (0.727, 0.631), _UPO),
    _Quote("DR-JL", "MF_DR", (0.723, 0.629), _UPO),
    _Quote("MRDR", "MRDR", (0.727, 0.627), _UPO),
    _Quote("AS-IPS", "AS_IPS", (0.719, 0.618), _UPO),
    _Quote("IPS", "MF_IPS", (0.717, 0.617), _UPO),
    _Quote("SNIPS", "SNIPS", (0.714, 0.614), _UPO),
    _Quote("MF", "MF", (0.703, 0.605), _UPO),
]
_BINARY_NOTE = (
    "UPO's baselines are inherited from earlier papers, whose MF has no bias terms, and whose naive-Bayes "
    "propensities read 5% of the test labels. They test on all 4,640 uniform ratings."
)

_GRADED_KEYS = ("mse", "graded_ndcg@5", "graded_recall@5")
_GRADED = [
    _Quote("DAMF", "DAMF", (1.1371, 0.6847, 0.3901), _DAMF),
    _Quote("MF-IPS, best log-only propensity", "MF_IPS", (1.2044, 0.6717, 0.3844), _DAMF),
    _Quote("MF-DR, best log-only propensity", "MF_DR", (1.2108, 0.6789, 0.3887), _DAMF),
    _Quote("MF", "MF", (1.2166, 0.6617, 0.3858), _DAMF),
    _Quote("MF-IPS, 5% MCAR sample", "MF_IPS", (1.0675, 0.6772, 0.3906), _DAMF, uses_mcar=True),
    _Quote("MF-DR, 5% MCAR sample", "MF_DR", (1.0760, 0.6758, 0.3900), _DAMF, uses_mcar=True),
    _Quote("CausE, 5% MCAR sample", "CausE", (1.2801, 0.6332, 0.3752), _DAMF, uses_mcar=True),
]
_GRADED_NOTE = "They are means of 10 runs, with tuned settings and the authors' own splits."


def published_for(
    study: Study, entries: Sequence[Entry], protocol: str, threshold: float | None, keys: Sequence[str]
) -> Published | None:
    """What is in print for this board, each figure with the name of our nearest row. None if nothing matches.

    Args:
        study: The study with its ratings as they were given.
        entries: The board's entries.
        protocol: The name of the board's protocol.
        threshold: The lowest positive rating under the binary one.
        keys: The board's metrics.
    """
    in_print: dict[str, tuple[Sequence[_Quote], Sequence[str], str]] = {"graded": (_GRADED, _GRADED_KEYS, _GRADED_NOTE)}
    if threshold == USUAL_THRESHOLD:
        in_print["binary"] = _BINARY, _BINARY_KEYS, _BINARY_NOTE
    if protocol not in in_print or not is_coat(study):
        return None
    quotes, quoted_keys, note = in_print[protocol]
    rows: list[PublishedRow] = [
        {
            "name": quote.name,
            "source": quote.source,
            "quoted": {key: figure for key, figure in zip(quoted_keys, quote.figures, strict=True) if key in keys},
            "ours": next((entry.name for entry in entries if _matches(entry, quote)), None),
        }
        for quote in quotes
    ]
    return {"dataset": "Coat", "note": note, "rows": rows}


def _matches(entry: Entry, quote: _Quote) -> bool:
    """The same method with the same data, and nothing that the paper did not have."""
    if entry.method is None or entry.model != quote.model or entry.uses != ({"mcar"} if quote.uses_mcar else set()):
        return False
    return not entry.settings.calibrate and entry.values.get("backbone", "MF") == "MF"


def is_coat(study: Study) -> bool:
    """By its ratings, whatever its name, ids and split."""
    sets = [study.log_parts, study.uniform_parts]
    if [sum(map(len, parts)) for parts in sets] != _COAT_SIZES:
        return False
    return fingerprint_of([_profile(Ratings.joined(parts)) for parts in sets]) == _COAT_PROFILE


def _profile(ratings: Ratings) -> list[list[list[float]]]:
    """The ratings of each user and of each item, sorted so that their numbering leaves no trace."""
    return [
        sorted(sorted(ratings.values[ids == each].tolist()) for each in np.unique(ids))
        for ids in (ratings.users, ratings.items)
    ]
