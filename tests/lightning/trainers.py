import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def trainer(**options):
    return pl.Trainer(**{"max_epochs": 4, "accelerator": "cpu", "devices": 1, **QUIET, **options})


def pairs_of(ratings):
    return torch.tensor(ratings.users), torch.tensor(ratings.items)


def loader_of(ratings, batch_size=50, **options):
    return DataLoader(TensorDataset(*pairs_of(ratings), torch.tensor(ratings.values)), batch_size, **options)
