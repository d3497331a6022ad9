"""Self-normalised inverse propensity scoring (Swaminathan and Joachims, NeurIPS 2015)."""

from typing import Literal

from pydantic import Field

from recbole_damf.core.weighted import WeightedSettings
from recbole_damf.methods.mf_ips import MFIPS


class SNIPSSettings(WeightedSettings):
    self_normalize: Literal[True] = Field(True, description="Always true. Plain IPS is `MF_IPS`.")


class SNIPS(MFIPS):
    """sum_O (e / P) / sum_O (1 / P)

    >>> Trainer(max_epochs=60, barebones=True).fit(SNIPS(simulate(), propensity="item"))
    """

    name = "SNIPS"
    Settings = SNIPSSettings
    settings: SNIPSSettings
