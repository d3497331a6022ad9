# The settings of Saito and Nomura (IJCAI 2022) for Coat.
model: MF
dataset: coat
embedding_size: 35
reg_weight: 2.329e-03

# 2,500 mini-batch steps; the last model is kept.
train_batch_size: 2048
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
start_at_mean: false
clip_predictions: false
