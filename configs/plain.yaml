# The recipe of `UnrolledFPBCD.pretrained("plain")`: the paper's iteration with fifteen scalars a layer.
version: 1
seed_everything: 0
solver:
  num_layers: 4
  multiplier: bisection
  tweaks: scalar
  iteration: paper
model:
  loss: relative_wssr
  learning_rate: 0.04
  warmup_steps: 50
  max_gradient_norm: 0.005
  baselines: [accelerated, zf]
data:
  scenario:
    - proportion: 4
      num_users: {choice: [4, 6, 8, 8, 8, 12]}
      num_eavesdroppers: {choice: [0, 1, 3, 3, 6]}
      power: {log_uniform: [3e-6, 0.2]}
      weights: {choice: [equal, equal, random]}
    - proportion: 1
      kind: fading
      num_users: {uniform: [2, 10]}
      num_eavesdroppers: {uniform: [0, 4]}
      num_antennas: {choice: [8, 16, 32]}
      power: {log_uniform: [0.1, 1000]}
      weights: {choice: [equal, random]}
  batch_size: 32
  batches_per_epoch: 300
  num_validation_drops: 128
  evaluation_batch_size: 16
trainer:
  max_epochs: 6
