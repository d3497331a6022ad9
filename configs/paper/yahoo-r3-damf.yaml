# The settings of Saito and Nomura (IJCAI 2022) for Yahoo! R3.
model: DAMF
dataset: yahoo-r3
embedding_size: 40
reg_weight: 5.536e-05
beta: 0.038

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
