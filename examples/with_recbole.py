"""DAMF through RecBole's own entry point and a YAML file.

Make the dataset first: recbole-damf simulate --name sim
"""

from pathlib import Path

import recbole_damf  # noqa: F401 (registers the models)

from recbole.quick_start import run_recbole

result = run_recbole(config_file_list=[Path(__file__).with_suffix(".yaml")])
print(result["test_result"])
