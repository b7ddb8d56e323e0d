# The recipe of `UnrolledFPBCD.pretrained("no_search")`, which starts from RZF for everyone.
version: 1
seed_everything: 0
solver:
  num_layers: 3
  multiplier: closed_form
  tweaks: network
  width: 32
  power_steps: 1
  iteration: paper
model:
  loss: relative_wssr
  learning_rate: 0.003
  warmup_steps: 300
  # Drops on the edge of a choice of users give rare, huge gradients. This clips nearly every step.
  max_gradient_norm: 0.003
  detach_features: true
  # MultiStart would take minutes on the crowds.
  reference: accelerated
  baselines: [zf]
  figure_interval: 10
data:
  scenario:
    # The paper's aperture and box.
    - proportion: 48
      num_users: {choice: [2, 3, 4, 5, 6, 7, 8, 8, 8, 8, 10, 12, 14, 16]}
      num_eavesdroppers: {choice: [0, 1, 2, 3, 3, 3, 4, 6, 8]}
      power: {log_uniform: [3e-6, 0.3]}
      weights: {choice: [equal, equal, random]}
    # Other arrays, with and without multipath.
    - proportion: 17
      array: {choice: [continuous, discrete]}
      num_users: {uniform: [1, 12]}
      num_eavesdroppers: {uniform: [0, 8]}
      width: {uniform: [0.25, 0.8]}
      height: {uniform: [0.25, 0.8]}
      frequency: {choice: [2.4e9, 3.5e9, 5e9]}
      num_scatterers: {choice: [0, 0, 2]}
      power: {log_uniform: [1e-6, 3]}
      weights: {choice: [equal, random]}
    # Crowds.
    - proportion: 11
      num_users: {log_uniform: [13, 56]}
      num_eavesdroppers: {uniform: [0, 6]}
      power: {log_uniform: [1e-5, 0.3]}
      weights: {choice: [equal, random]}
    # Fading, often with fewer antennas than receivers.
    - proportion: 20
      kind: fading
      num_users: {uniform: [2, 12]}
      num_eavesdroppers: {uniform: [0, 5]}
      num_antennas: {log_uniform: [3, 32]}
      rician_factor: {choice: [0, 0, 3, 30]}
      gain_spread_db: {choice: [0, 0, 20, 40]}
      power: {log_uniform: [0.1, 1e4]}
      weights: {choice: [equal, random]}
    # The far ends of the SNR range.
    - proportion: 4
      kind: fading
      num_users: {uniform: [1, 10]}
      num_eavesdroppers: {uniform: [0, 5]}
      num_antennas: {log_uniform: [3, 32]}
      gain_spread_db: {choice: [0, 40]}
      power: {log_uniform: [1e-4, 1e7]}
      weights: {choice: [equal, random]}
  batch_size: 96
  batches_per_epoch: 1000
  num_validation_drops: 512
  evaluation_batch_size: 16
trainer:
  max_epochs: 18
