"""DAMF as a plain LightningModule, with your own Trainer and callback. RecBole is not involved."""

import pytorch_lightning as pl

import recbole_damf


class ShowBound(pl.Callback):
    def on_validation_end(self, trainer, module):
        logged = trainer.callback_metrics
        print(f"epoch {trainer.current_epoch + 1}: bound {logged['bound']:.3f}, valid MSE {logged['valid_mse']:.3f}")


# For your own arrays: TrainingData(n_users, n_items, Ratings(users, items, values)).
study = recbole_damf.simulate()
module = recbole_damf.DAMF(study.training, beta=0.1)
trainer = pl.Trainer(
    max_epochs=60,
    check_val_every_n_epoch=20,
    num_sanity_val_steps=0,
    devices=1,
    callbacks=[ShowBound()],
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
)
trainer.fit(module)
print("simulated test:", module.predictor().evaluate(study.test, ["mse", "graded_ndcg@5"]))
