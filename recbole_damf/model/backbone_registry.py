"""Backbones by name: the networks that methods can train in place of plain factors."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

from recbole_damf.errors import SettingsError, did_you_mean

FACTORS = "MF"

Backbone = TypeVar("Backbone", bound=type)


@dataclass(frozen=True)
class TrainingDefaults:
    """How a backbone is trained unless the user says otherwise."""

    embedding_size: int = 30
    epochs: int = 60
    learning_rate: float = 0.1
    # Times the default penalty of plain factors.
    penalty_factor: float = 1.0
    # Times the default beta of DAMF and AllRank.
    pull_factor: float = 1.0
    # Mini-batches to a pass over the ratings. None: the exact form.
    steps_per_epoch: int | None = None


_FOR_EMBEDDINGS = TrainingDefaults()
_FOR_PAIR_SCORERS = TrainingDefaults(embedding_size=16, epochs=15, learning_rate=0.01, steps_per_epoch=8)

BACKBONES: dict[str, Any] = {}
# Modules that register a backbone when they are imported, which waits until it is asked for.
_HOMES: dict[str, str] = {}


def register_backbone(network: Backbone) -> Backbone:
    """Class decorator: make a torch module available as `backbone: <its class name>`.

    It is built as `network(n_users, n_items, embedding_size, **backbone_settings)`, with ids numbered from 0.
    Biases and an offset are added to its output, so it needs none. It is of one of two kinds:

    - With a method `embeddings()` that returns a user table and an item table, it trains in the exact form and
      is saved as an ordinary model file.
    - Otherwise `forward(users, items)` returns one score for each pair, and it trains on mini-batches.

    One of the first kind may have `set_graph(users, items)`, which receives the pairs of the training ratings.

    >>> @register_backbone
    ... class Product(torch.nn.Module):
    ...     def __init__(self, n_users, n_items, size):
    ...         super().__init__()
    ...         self.users, self.items = torch.nn.Embedding(n_users, size), torch.nn.Embedding(n_items, size)
    ...     def embeddings(self):
    ...         return self.users.weight, self.items.weight
    >>> train("DAMF", "films", backbone="Product")["settings"]["backbone"]
    'Product'

    Args:
        network: A subclass of `torch.nn.Module`.
    """
    name = network.__name__
    if not hasattr(network, "state_dict"):
        raise SettingsError(f"A backbone must be a subclass of torch.nn.Module, and {name} is not.")
    # Running a notebook cell again defines the same class anew.
    home = BACKBONES[name].__module__ if name in BACKBONES else _HOMES.get(name, network.__module__)
    if name == FACTORS or home != network.__module__:
        raise SettingsError(f"The backbone name '{name}' is taken. Rename the class.")
    BACKBONES[name] = network
    return network


def offer_backbones(module: str, *names: str) -> None:
    """Note that importing `module` registers these backbones."""
    _HOMES.update(dict.fromkeys(names, module))


def backbone_named(name: str) -> Any:
    if name in _HOMES:
        import_module(_HOMES[name])
    if name not in BACKBONES:
        known = list(dict.fromkeys([FACTORS, *_HOMES, *BACKBONES]))
        raise SettingsError(
            f"Unknown backbone '{name}'.{did_you_mean(name, known)} Known: {', '.join(known)}. For one of your own, "
            "import the code that calls recbole_damf.register_backbone first."
        )
    return BACKBONES[name]


def scores_pairs(name: str) -> bool:
    """Whether the backbone has no embeddings, and so no exact form."""
    return name != FACTORS and not hasattr(backbone_named(name), "embeddings")


def training_defaults(name: str) -> TrainingDefaults:
    if name == FACTORS:
        return TrainingDefaults()
    usual = _FOR_PAIR_SCORERS if scores_pairs(name) else _FOR_EMBEDDINGS
    return getattr(backbone_named(name), "training_defaults", usual)
