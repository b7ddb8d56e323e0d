# The recipe of `UnrolledFPBCD.pretrained("robust")`. `python -m train.rebuild robust` runs it.
version: 1
seed_everything: 0
solver:
  num_layers: 8
  tweaks: network
  width: 64
  iteration: robust
model:
  loss: relative_objective
  num_draws: 128
  num_evaluation_draws: 400
  learning_rate: 0.0025
  warmup_steps: 100
  # A few batches have gradients a hundred times the usual. This clips most steps.
  max_gradient_norm: 0.1
  detach_features: true
  # The exact solvers would take as long as the training.
  reference: untrained
  baselines: []
  figure_interval: 0
data:
  scenario:
    # Fading with errors in the channels. A variance of 1 is an unknown channel.
    - proportion: 60
      kind: fading
      num_users: {choice: [1, 2, 3, 4, 4, 5, 6, 7, 8, 8, 10]}
      num_eavesdroppers: {choice: [1, 1, 2, 2, 3, 3, 4, 5]}
      num_antennas: {choice: [4, 5, 6, 6, 8, 8, 10, 12, 16]}
      rician_factor: {choice: [0, 0, 0, 3]}
      gain_spread_db: {choice: [0, 0, 0, 20]}
      power: {log_uniform: [2, 5e3]}
      mmse_estimates: true
      uncertainty:
        name: channel_error
        user_variance: {choice: [{log_uniform: [1e-5, 0.3]}, {log_uniform: [3e-3, 0.2]}]}
        eavesdropper_variance: {choice: [1, {log_uniform: [0.03, 1]}, {log_uniform: [0.03, 1]}, {log_uniform: [1e-3, 1]}]}
      <<: &model
        weights: {choice: [equal, equal, equal, random]}
        collusion: {choice: [all, all, none, none, none, random]}
        cancels_interference: {choice: [true, true, true, true, false]}
        artificial_noise: {choice: [true, false]}
        outage: {choice: [null, {log_uniform: [0.035, 0.15]}]}
    # The corners: very low and high SNR, few antennas, no eavesdropper, next to no error.
    - proportion: 7
      kind: fading
      num_users: {log_uniform: [1, 12]}
      num_eavesdroppers: {uniform: [0, 6]}
      num_antennas: {log_uniform: [2, 16]}
      gain_spread_db: {choice: [0, 30]}
      power: {log_uniform: [0.02, 1e5]}
      mmse_estimates: true
      uncertainty:
        name: channel_error
        user_variance: {choice: [0, {log_uniform: [1e-5, 0.6]}]}
        eavesdropper_variance: {choice: [0, {log_uniform: [1e-4, 1]}]}
      <<: *model
    # Errors in positions. These 25 antennas resolve their box as the paper's aperture does its own, with
    # every length across the beam 1.6 times as large, and their channels cost a tenth as much.
    - proportion: 25
      batch_scale: 0.5
      <<: [*model, &array {array: discrete, width: 0.3, height: 0.3, x_range: [-8, 8], y_range: [-8, 8]}]
      num_users: {choice: [1, 2, 3, 4, 5, 6, 7, 8, 8, 8]}
      num_eavesdroppers: {choice: [1, 2, 2, 3, 3, 4]}
      power: {log_uniform: [3e-3, 3]}
      uncertainty:
        name: position_error
        users: {log_uniform: [0.03, 1]}
        eavesdroppers: {log_uniform: [0.25, 4]}
    - proportion: 8
      batch_scale: 0.5
      <<: [*model, *array]
      num_users: {uniform: [1, 6]}
      num_eavesdroppers: {uniform: [1, 3]}
      power: {log_uniform: [3e-3, 3]}
      artificial_noise: {choice: [true, true, true, true, false]}
      uncertainty:
        name: anywhere
        x_range: [-8, 8]
        y_range: [-8, 8]
        z_range: [15, 30]
        users: {choice: [0, {log_uniform: [0.03, 0.6]}]}
  # A few drops exceed 50 dB and get a PrecisionWarning. Errors limit their SINR, so they train well.
  dtype: complex64
  batch_size: 28
  batches_per_epoch: 1000
  num_validation_drops: 256
  evaluation_batch_size: 8
trainer:
  max_epochs: 8
