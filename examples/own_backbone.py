"""Debias a torch module of your own. There are two kinds; biases and an offset are added to either."""

import torch
from torch import nn

import recbole_damf


@recbole_damf.register_backbone
class Bounded(nn.Module):
    """It yields embeddings, so it trains in the exact form and is saved as an ordinary model file."""

    def __init__(self, n_users, n_items, size):
        super().__init__()
        self.users = nn.Parameter(0.1 * torch.randn(n_users, size))
        self.items = nn.Parameter(0.1 * torch.randn(n_items, size))

    def embeddings(self):
        return self.users.tanh(), self.items.tanh()


@recbole_damf.register_backbone
class Distance(nn.Module):
    """It scores pairs, so it trains on mini-batches. Its model files open wherever it is registered."""

    def __init__(self, n_users, n_items, size, power=2):
        super().__init__()
        self.users = nn.Parameter(0.1 * torch.randn(n_users, size))
        self.items = nn.Parameter(0.1 * torch.randn(n_items, size))
        self.power = power

    def forward(self, users, items):
        return -(self.users[users] - self.items[items]).abs().pow(self.power).sum(dim=1)


entries = ["DAMF:backbone=Bounded", "DAMF:backbone=Distance"]
print(recbole_damf.leaderboard(recbole_damf.simulate(), models=entries, seeds=1, curves=False))
