"""Readers, splits, the simulator and the atomic-file writer. Nothing here imports torch."""
