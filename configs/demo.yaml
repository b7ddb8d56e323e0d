# What `capatorch demo` trains: noisy estimates of fading channels, and the rate kept in 95 % of truths.
version: 1
seed_everything: 0
solver:
  num_layers: 5
  iteration: robust
  tweaks: network
  width: 32
model:
  learning_rate: 0.01
  max_gradient_norm: 0.1
  detach_features: true
  num_draws: 128
  reference: accelerated
  baselines: [nominal, untrained]
  figure_interval: 0
data:
  scenario:
    kind: fading
    num_users: 7
    num_eavesdroppers: 3
    num_antennas: 8
    power: 700
    collusion: none
    artificial_noise: true
    mmse_estimates: true
    uncertainty: {name: channel_error, user_variance: 0.04, eavesdropper_variance: 0.2}
    outage: 0.05
  dtype: complex64
  batch_size: 16
  batches_per_epoch: 20
  num_validation_drops: 32
  num_test_drops: 32
trainer:
  max_epochs: 15
