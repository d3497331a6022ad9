"""Fitting: the Lightning Trainer, ranks, checkpoints, and the choice of beta."""
