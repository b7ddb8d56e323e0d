version: 2
name: sample
scenario:
  class_path: capatorch.FadingScenario
  init_args: {num_users: 2, num_eavesdroppers: 2, collusion: none, objective: max_min}
parameter: power
values: [0 dB, 20 dB]
curves:
  ZF: {class_path: capatorch.ZF}
  RZF: {solver: capatorch.RZF, options: {regularization: 3}, scenario: {cancels_interference: false}}
num_drops: 3
seed: 7
