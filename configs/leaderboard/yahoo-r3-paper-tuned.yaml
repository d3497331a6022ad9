# Tables 1 to 4 of Saito and Nomura (IJCAI 2022) on Yahoo! R3, tuned anew as the authors did.
dataset: yahoo-r3
seeds: 10
out: leaderboard/yahoo-r3-paper-tuned
tune: true
trials: 20
tune_strength: true
search:
  reg_weight: {low: 1.0e-8, high: 0.01, log: true}
  beta: {low: 0.01, high: 1, log: true}
models:
  - {name: MF, config: paper/yahoo-r3-mf.yaml}
  - {name: DAMF, config: paper/yahoo-r3-damf.yaml}
  - {name: CausE, config: paper/yahoo-r3-cause.yaml, search: {beta: {low: 1.0e-10, high: 1, log: true}}}
  - {name: MF-IPS (user), config: paper/yahoo-r3-mf-ips-user.yaml}
  - {name: MF-IPS (item), config: paper/yahoo-r3-mf-ips-item.yaml}
  - {name: MF-IPS (user-item), config: paper/yahoo-r3-mf-ips-user-item.yaml}
  - {name: MF-IPS (1BitMC), config: paper/yahoo-r3-mf-ips-one-bit-mc.yaml}
  - {name: MF-IPS (naive Bayes), config: paper/yahoo-r3-mf-ips-naive-bayes.yaml}
  - {name: MF-DR (user), config: paper/yahoo-r3-mf-dr-user.yaml}
  - {name: MF-DR (item), config: paper/yahoo-r3-mf-dr-item.yaml}
  - {name: MF-DR (user-item), config: paper/yahoo-r3-mf-dr-user-item.yaml}
  - {name: MF-DR (1BitMC), config: paper/yahoo-r3-mf-dr-one-bit-mc.yaml}
  - {name: MF-DR (naive Bayes), config: paper/yahoo-r3-mf-dr-naive-bayes.yaml}
