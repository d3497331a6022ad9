# The settings of Saito and Nomura (IJCAI 2022) for Coat.
model: DAMF
dataset: coat
embedding_size: 30
reg_weight: 1.958e-03
beta: 0.0529

# An unbounded adversary as large as the predictor, held by a penalty.
adversary_size: null
adversary_bound: null
adversary_reg_weight: 0.1
predictor_steps: 20
adversary_steps: 20

# 2,500 mini-batch steps; the last model is kept.
train_batch_size: 1024
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
start_at_mean: false
clip_predictions: false
