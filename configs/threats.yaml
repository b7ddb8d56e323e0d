# The recipe of `UnrolledFPBCD.pretrained("threats")`. `python -m train.rebuild threats` runs it.
version: 1
seed_everything: 0
solver:
  num_layers: 8
  tweaks: network
  width: 16
  init: search
  iteration: general
model:
  loss: objective
  learning_rate: 0.0015
  warmup_steps: 50
  # A few drops have gradients a hundred times the usual. This clips nearly every step.
  max_gradient_norm: 0.01
  detach_features: true
  reference: accelerated
  baselines: [rzf]
  figure_interval: 0
data:
  scenario:
    # The paper's aperture and box.
    - proportion: 20
      num_users: {choice: [2, 4, 6, 8, 8]}
      num_eavesdroppers: {uniform: [1, 5]}
      power: {log_uniform: [1e-5, 0.1]}
      weights: {choice: [equal, random]}
      collusion: {choice: [all, none, none, random]}
      cancels_interference: {choice: [true, false]}
      artificial_noise: {choice: [true, false]}
    # Fading, often with fewer antennas than receivers: where the threat matters most.
    - proportion: 80
      kind: fading
      num_users: {log_uniform: [1, 9]}
      num_eavesdroppers: {uniform: [1, 6]}
      num_antennas: {log_uniform: [3, 12]}
      rician_factor: {choice: [0, 0, 3]}
      gain_spread_db: {choice: [0, 0, 20]}
      power: {log_uniform: [1, 1e4]}
      weights: {choice: [equal, equal, random]}
      collusion: {choice: [all, none, none, random]}
      cancels_interference: {choice: [true, false]}
      artificial_noise: {choice: [true, false]}
  batch_size: 32
  batches_per_epoch: 330
  num_validation_drops: 384
  evaluation_batch_size: 16
trainer:
  max_epochs: 4
