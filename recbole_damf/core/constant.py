"""Data that a network computes with, and that belongs neither in checkpoints nor in the traffic between ranks."""

import warnings

import torch
from torch import Tensor


class Constant:
    """Keeps the original, so that a run in a lower precision does not round it for later runs."""

    def __init__(self, original: Tensor) -> None:
        self._original = original
        self._copy: Tensor | None = None

    def like(self, other: Tensor) -> Tensor:
        """The data on the device and in the precision of `other`."""
        if self._copy is None or (self._copy.device, self._copy.dtype) != (other.device, other.dtype):
            # Validation may ask first, and what is made in inference mode cannot be trained with.
            with torch.inference_mode(False):
                self._copy = self._original.to(other, copy=self._original.is_inference())
                if self._copy.is_sparse and self._copy.is_cpu:
                    # There, products are several times as fast in this layout. Torch announces that it is in beta.
                    with warnings.catch_warnings(action="ignore"):
                        self._copy = self._copy.to_sparse_csr()
        return self._copy

    def __getstate__(self) -> dict[str, Tensor | None]:
        # Another process may not have this device.
        return {"_original": self._original, "_copy": None}
