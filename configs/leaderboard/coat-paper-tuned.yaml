# Tables 1 to 4 of Saito and Nomura (IJCAI 2022) on Coat, tuned anew as the authors did.
dataset: coat
seeds: 10
out: leaderboard/coat-paper-tuned
tune: true
trials: 20
tune_strength: true
search:
  reg_weight: {low: 1.0e-4, high: 1, log: true}
  beta: {low: 0.01, high: 1, log: true}
models:
  - {name: MF, config: paper/coat-mf.yaml}
  - {name: DAMF, config: paper/coat-damf.yaml}
  - {name: CausE, config: paper/coat-cause.yaml}
  - {name: MF-IPS (user), config: paper/coat-mf-ips-user.yaml}
  - {name: MF-IPS (item), config: paper/coat-mf-ips-item.yaml}
  - {name: MF-IPS (user-item), config: paper/coat-mf-ips-user-item.yaml}
  - {name: MF-IPS (1BitMC), config: paper/coat-mf-ips-one-bit-mc.yaml}
  - {name: MF-IPS (naive Bayes), config: paper/coat-mf-ips-naive-bayes.yaml}
  - {name: MF-DR (user), config: paper/coat-mf-dr-user.yaml}
  - {name: MF-DR (item), config: paper/coat-mf-dr-item.yaml}
  - {name: MF-DR (user-item), config: paper/coat-mf-dr-user-item.yaml}
  - {name: MF-DR (1BitMC), config: paper/coat-mf-dr-one-bit-mc.yaml}
  - {name: MF-DR (naive Bayes), config: paper/coat-mf-dr-naive-bayes.yaml}
