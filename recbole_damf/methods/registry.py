"""Methods by name. RecBole, the command line, the tuner and the leaderboard all look here."""

from typing import Any, TypeVar

from recbole_damf.core.module import RatingModule
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.methods.allrank import AllRank
from recbole_damf.methods.as_ips import ASIPS
from recbole_damf.methods.autodebias import AutoDebias
from recbole_damf.methods.bayes_mf.method import BayesMF
from recbole_damf.methods.cause import CausE
from recbole_damf.methods.cvib import CVIB
from recbole_damf.methods.damf import DAMF
from recbole_damf.methods.dr_mse import DRMSE
from recbole_damf.methods.mf import MF
from recbole_damf.methods.mf_dr import MFDR
from recbole_damf.methods.mf_ips import MFIPS
from recbole_damf.methods.mrdr import MRDR
from recbole_damf.methods.snips import SNIPS
from recbole_damf.methods.stable_dr import StableDR
from recbole_damf.methods.tdr import TDR

_OURS = (MF, BayesMF, DAMF, AllRank, MFIPS, SNIPS, ASIPS, MFDR, MRDR, DRMSE, StableDR, TDR, CVIB, CausE, AutoDebias)
METHODS: dict[str, type[RatingModule]] = {method.name: method for method in _OURS}
# Users' ordinary RecBole models.
OTHER_MODELS: dict[str, type] = {}

NewModel = TypeVar("NewModel", bound=type)


def register(method: NewModel) -> NewModel:
    """Class decorator: make a model available by its `name` (by default, the class's name).

    >>> @register
    ... class Mine(DAMF):
    ...     pass
    >>> train("Mine", "films")["debiased"]
    True

    Args:
        method: A subclass of `Method` or of one of our models, or an ordinary RecBole model.
    """
    is_ours = isinstance(method, type) and issubclass(method, RatingModule)
    if not (is_ours or is_recbole_model(method)):
        raise SettingsError(f"{method!r} cannot be registered. Give a subclass of Method, or a RecBole model's class.")
    name = vars(method).get("name", method.__name__) if is_ours else method.__name__
    if not name.isidentifier():
        raise SettingsError(f"A method's name must be a Python identifier, and '{name}' is not.")
    models: dict[str, Any] = METHODS if is_ours else OTHER_MODELS
    taken = find(name) or OTHER_MODELS.get(name)
    # Running a notebook cell again defines the same class anew.
    if taken and (taken.__module__ != method.__module__ or name not in models):
        raise SettingsError(f"The name '{name}' is taken by {taken.__module__}. Choose another.")
    models[name] = method
    if is_ours:
        models[name].name = name
    return method


def is_recbole_model(model: object) -> bool:
    return isinstance(model, type) and any(base.__name__ == "AbstractRecommender" for base in model.__mro__)


def method_of(model: object) -> type[RatingModule] | None:
    """The method behind one of our RecBole models or their classes. None for any other."""
    method = getattr(model, "method", None)
    return method if isinstance(method, type) and issubclass(method, RatingModule) else None


def find(name: str) -> type[RatingModule] | None:
    """Case does not matter, and `MF-IPS` is `MF_IPS`."""
    wanted = name.replace("-", "_").lower()
    return next((method for known, method in METHODS.items() if known.lower() == wanted), None)


def method_named(name: str) -> type[RatingModule]:
    if method := find(name):
        return method
    raise SettingsError(f"Unknown model '{name}'.{did_you_mean(name, METHODS)} Ours are {', '.join(METHODS)}.")
