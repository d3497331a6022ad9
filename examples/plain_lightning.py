"""DAMF under your own Trainer: fit, test, predict, and save a model to serve. RecBole is not involved."""

import pytorch_lightning as pl
import torch

import recbole_damf

# Or a dataset's name, or RatingsDataModule.from_loaders(train, valid, test).
data = recbole_damf.RatingsDataModule(recbole_damf.simulate())
module = recbole_damf.DAMF(beta=0.1)
trainer = pl.Trainer(max_epochs=60, check_val_every_n_epoch=20, devices=1, enable_progress_bar=False)
trainer.fit(module, datamodule=data)
print("simulated test:", trainer.test(module, datamodule=data, verbose=False)[0])

restored = recbole_damf.DAMF.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
print("user 0, items 1 and 2:", restored(torch.tensor([0, 0]), torch.tensor([1, 2])))

module.save_model("model.pth")
print(recbole_damf.load_model("model.pth").recommend("0", k=3))
