"""Algorithm 1 with the authors' settings, as the plain autograd loop that one would write first."""

import torch
from torch import Tensor, nn

from recbole_damf import TrainingData

BATCH, ROUNDS, STEPS_PER_TURN = 1024, 125, 20


class PlainFactors(nn.Module):
    def __init__(self, n_users: int, n_items: int, size: int, biases: bool) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(n_users, size), nn.Embedding(n_items, size)
        nn.init.xavier_uniform_(self.users.weight)
        nn.init.xavier_uniform_(self.items.weight)
        self.biases = biases
        if biases:
            self.user_bias = nn.Parameter(torch.zeros(n_users))
            self.item_bias = nn.Parameter(torch.zeros(n_items))
            self.offset = nn.Parameter(torch.zeros(()))

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        score = (self.users(users) * self.items(items)).sum(1)
        return score + self.user_bias[users] + self.item_bias[items] + self.offset if self.biases else score

    def adam(self, penalty: float) -> torch.optim.Adam:
        groups = [
            {"params": [parameter for name, parameter in self.named_parameters() if name != "offset"]},
            {"params": [self.offset] if self.biases else [], "weight_decay": 0},
        ]
        return torch.optim.Adam(groups, lr=0.01, weight_decay=penalty)


def fit_baseline(data: TrainingData, embedding_size: int, reg_weight: float, beta: float) -> PlainFactors:
    """It does not validate, log or save, all of which our timed fits do."""
    torch.manual_seed(0)
    predictor = PlainFactors(data.n_users, data.n_items, embedding_size, biases=True)
    adversary = PlainFactors(data.n_users, data.n_items, embedding_size, biases=False)
    optimizers = {predictor: predictor.adam(reg_weight), adversary: adversary.adam(0.1)}
    users, items, ratings = map(torch.from_numpy, (data.train.users, data.train.items, data.train.values))
    for _ in range(ROUNDS):
        for moving in (predictor, adversary):
            predictor.requires_grad_(moving is predictor)
            adversary.requires_grad_(moving is adversary)
            for _ in range(STEPS_PER_TURN):
                rows = torch.randint(len(ratings), (BATCH,))
                observed = users[rows], items[rows]
                uniform = torch.randint(data.n_users, (BATCH,)), torch.randint(data.n_items, (BATCH,))
                p = predictor(*observed)
                divergence = (predictor(*uniform) - adversary(*uniform)).square().mean()
                divergence = divergence - (p - adversary(*observed)).square().mean()
                loss = (p - ratings[rows]).square().mean() + beta * divergence if moving is predictor else -divergence
                optimizers[moving].zero_grad()
                loss.backward()
                optimizers[moving].step()
    return predictor.requires_grad_(False)
