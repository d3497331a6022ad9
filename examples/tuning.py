"""Tune DAMF with Optuna, then train with the best settings.

Make the dataset first: recbole-damf simulate --name sim
"""

import recbole_damf

tuning = recbole_damf.tune("DAMF", "sim", trials=10)
print(tuning)
print(recbole_damf.train(config_files=tuning.file)["test_result"])
