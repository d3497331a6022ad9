from recbole_damf.data.ratings import TrainingData
