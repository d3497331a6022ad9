"""Lightning Trainer set-up, checkpoints and model files."""
