"""Lets RecBole read checkpoints on torch 2.6 and later, whose `torch.load` refuses its pickled `Config`."""

import functools
import logging
import os
from pathlib import Path
from types import ModuleType
from typing import Any

from recbole_damf.bridge.patches.compat import replace_for, wrap_in_place

_written_here: set[tuple[Path, int, int]] = set()


def _identity(path: Path) -> tuple[Path, int, int] | None:
    return (path.resolve(), path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None


def remember_writes(module: ModuleType) -> None:
    """A checkpoint that this process wrote is trusted, whatever objects a stock model put in it."""
    save = module.Trainer._save_checkpoint

    @functools.wraps(save)
    def save_checkpoint(self: Any, *arguments: Any, **options: Any) -> None:
        save(self, *arguments, **options)
        if identity := _identity(Path(options.get("saved_model_file", self.saved_model_file))):
            _written_here.add(identity)

    module.Trainer._save_checkpoint = save_checkpoint


def refuse_pickled_arrays(module: Any) -> None:
    """LDiffRec reads `item_emb.npy` from the dataset's folder, and would let NumPy unpickle it."""
    load = module.np.load
    replace_for(module, "np", load=lambda file, allow_pickle: load(file, allow_pickle=False))


def mend_torch_load(module: ModuleType) -> None:
    """For the trainer, and for the models that read pretrained weights."""
    if hasattr(module, "torch") and b"torch.load(" in Path(str(module.__file__)).read_bytes():
        replace_for(module, "torch", load=_load)


def mend_load_data_and_model(module: Any) -> None:
    """It imports torch as it runs, so it cannot be given another `load`. We take its steps for it."""

    def load_data_and_model(_stock: object, model_file: Any) -> tuple[Any, ...]:
        stored = _load(model_file)
        config = stored["config"]
        reseed = functools.partial(module.init_seed, config["seed"], config["reproducibility"])
        reseed()
        module.init_logger(config)
        logging.getLogger().info(config)
        dataset = module.create_dataset(config)
        logging.getLogger().info(dataset)
        loaders = module.data_preparation(config, dataset)
        reseed()
        model = module.get_model(config["model"])(config, loaders[0]._dataset).to(config["device"])
        model.load_state_dict(stored["state_dict"])
        model.load_other_parameter(stored.get("other_parameter"))
        return config, model, dataset, *loaders

    wrap_in_place(module.load_data_and_model, load_data_and_model)


def _load(file: Any, *arguments: Any, **options: Any) -> Any:
    import torch

    from recbole_damf.bridge.patches.untrusted_files import load_untrusted

    load = functools.partial(torch.load, file, *arguments, **options)
    if "weights_only" in options or not isinstance(file, str | os.PathLike):
        return load()
    return load(weights_only=False) if _identity(Path(file)) in _written_here else load_untrusted(Path(file), load)
