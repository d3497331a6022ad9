# The settings of Saito and Nomura (IJCAI 2022) for Coat.
model: MF_IPS
dataset: coat
embedding_size: 5
reg_weight: 2.097e-03
propensity: naive_bayes
propensity_floor: 0
valid_metric: weighted_mse

# 2,500 mini-batch steps; the last model is kept.
train_batch_size: 2048
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
start_at_mean: false
clip_predictions: false
