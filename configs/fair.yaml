# Max-min fairness with artificial noise, against eavesdroppers who listen alone.
version: 1
seed_everything: 0
solver:
  num_layers: 6
  tweaks: network
  width: 16
  iteration: general
model:
  learning_rate: 0.01
  max_gradient_norm: 0.05
  detach_features: true
  reference: accelerated
  baselines: [null_space_noise, rzf]
data:
  scenario:
    kind: fading
    num_users: 4
    num_eavesdroppers: 4
    num_antennas: 6
    power: {uniform: [10 dB, 30 dB]}
    collusion: none
    artificial_noise: true
    objective: max_min
  batch_size: 32
  batches_per_epoch: 100
  num_validation_drops: 128
  evaluation_batch_size: 128
trainer:
  max_epochs: 2
