"""One LightningModule per method, over one shared factor model."""
