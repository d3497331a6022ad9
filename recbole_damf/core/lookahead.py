"""Trying a step of a network's weights without taking it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from recbole_damf.core.place import Place


def gradients_of(loss: Tensor, network: nn.Module, place: Place) -> dict[Tensor, Tensor]:
    """The gradient for each parameter, averaged over the ranks. No parameter's `grad` is touched."""
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
    return {each: place.average(gradient.contiguous()) for each, gradient in zip(parameters, gradients, strict=True)}


@contextmanager
def moved_by(direction: dict[Tensor, Tensor], distance: float) -> Iterator[None]:
    """Within the block each parameter is moved along its direction. Afterwards it is exactly what it was."""
    originals = {parameter: parameter.data for parameter in direction}
    try:
        for parameter, original in originals.items():
            parameter.data = original + distance * direction[parameter]
        yield
    finally:
        for parameter, original in originals.items():
            parameter.data = original
