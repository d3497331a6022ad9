# The settings of Saito and Nomura (IJCAI 2022) for Yahoo! R3.
model: MF_DR
dataset: yahoo-r3
embedding_size: 5
reg_weight: 8.684e-05
propensity: user_item
propensity_floor: 0
imputes: residual
valid_metric: weighted_mse

# 2,500 mini-batch steps; the model with the best validation error is kept.
train_batch_size: 2048
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
eval_step: 1
stopping_step: 125
start_at_mean: false
clip_predictions: false
