# The settings of Saito and Nomura (IJCAI 2022) for Yahoo! R3.
model: CausE
dataset: yahoo-r3
embedding_size: 40
reg_weight: 6.844e-05
beta: 8.95e-08
tie: one_way

# 2,500 mini-batch steps; the last model is kept.
train_batch_size: 2048
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
start_at_mean: false
clip_predictions: false
