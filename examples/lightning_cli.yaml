model:
  class_path: recbole_damf.DAMF
  init_args:
    beta: 0.1
data:
  class_path: recbole_damf.RatingsDataModule
  init_args:
    data: sim
trainer:
  max_epochs: 60
  check_val_every_n_epoch: 20
  devices: 1
