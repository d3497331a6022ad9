# The settings of Saito and Nomura (IJCAI 2022) for Coat.
model: CausE
dataset: coat
embedding_size: 40
reg_weight: 5.676e-03
beta: 0.0289
tie: one_way

# 2,500 mini-batch steps; the last model is kept.
train_batch_size: 2048
learning_rate: 0.01
steps_per_epoch: 20
epochs: 125
start_at_mean: false
clip_predictions: false
