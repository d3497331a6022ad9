"""The same fit on one device and on two. Change the accelerator to "gpu" where there are two GPUs.

Make the dataset first: recbole-damf simulate --name sim
"""

import recbole_damf

for devices in (1, 2):
    result = recbole_damf.train("DAMF", "sim", lightning={"accelerator": "cpu", "devices": devices})
    print(f"{devices} device(s):", result["test_result"])
