"""From a CSV file of ratings to recommendations: python own_csv.py [FILE]"""

import sys
from pathlib import Path

import pandas as pd

import recbole_damf

log = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("ratings.csv")
print(recbole_damf.convert_table(log, name="own", overwrite=True))

result = recbole_damf.train("DAMF", "own", beta="auto")
model = recbole_damf.load_model(result["model_file"])

user = model.user_ids[0]
print(model.recommend(user, k=3))
print(model.predict(pd.DataFrame({"user_id": user, "item_id": model.item_ids[:3]})))
