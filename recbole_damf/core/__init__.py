"""What methods are written with: the base LightningModule, settings, batches, scores and networks."""
