# The recipe of `UnrolledFPBCD.pretrained()`. `python -m train.rebuild default` runs it and exports the result.
version: 1
seed_everything: 0
solver:
  num_layers: 2
  multiplier: closed_form
  tweaks: network
  width: 16
  power_steps: 2
  init: search
  iteration: paper
model:
  loss: {relative_wssr: 1, served: 0.03}
  target: multistart
  learning_rate: 0.004
  warmup_steps: 100
  # Drops on the edge of a choice of users give rare, huge gradients. This clips nearly every step.
  max_gradient_norm: 0.001
  detach_features: true
  reference: multistart
  baselines: [accelerated]
  figure_interval: 0
data:
  scenario:
    # The paper's aperture and box.
    - proportion: 40
      num_users: {choice: [2, 4, 6, 8, 8, 8, 8, 10, 12, 16]}
      num_eavesdroppers: {choice: [0, 1, 2, 3, 3, 3, 4, 6, 8]}
      power: {log_uniform: [1e-6, 0.3]}
      weights: {choice: [equal, equal, random]}
    # Fading, often with fewer antennas than receivers.
    - proportion: 56
      kind: fading
      num_users: {log_uniform: [1, 16]}
      num_eavesdroppers: {uniform: [0, 8]}
      num_antennas: {log_uniform: [2, 24]}
      rician_factor: {choice: [0, 0, 3, 30]}
      gain_spread_db: {choice: [0, 0, 20, 40]}
      power: {log_uniform: [0.02, 1e6]}
      weights: {choice: [equal, random]}
    # Crowds.
    - proportion: 4
      kind: fading
      num_users: {log_uniform: [16, 32]}
      num_eavesdroppers: {uniform: [0, 8]}
      num_antennas: {log_uniform: [6, 48]}
      rician_factor: {choice: [0, 10]}
      gain_spread_db: {choice: [0, 30]}
      power: {log_uniform: [0.05, 1e6]}
      weights: {choice: [equal, random]}
  batch_size: 64
  # Each of these batches costs one solve by the target.
  pool_size: 800
  batches_per_epoch: 1600
  num_validation_drops: 1024
  evaluation_batch_size: 32
trainer:
  max_epochs: 4
