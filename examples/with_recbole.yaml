model: DAMF
dataset: sim
beta: auto
embedding_size: 20
# Ours, and one of RecBole's own, which ranks the whole catalogue.
metrics: [MSE, graded_ndcg, Recall]
topk: [5]
state: warning
