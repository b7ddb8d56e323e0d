# Misplaced receivers before the paper's aperture. The loss is the mean rate that fresh truths get.
version: 1
seed_everything: 0
solver:
  num_layers: 5
  tweaks: network
  width: 32
  iteration: robust
model:
  num_draws: 32
  num_evaluation_draws: 200
  learning_rate: 0.006
  max_gradient_norm: 0.1
  detach_features: true
  reference: accelerated
  baselines: [untrained, nominal, robust]
data:
  scenario:
    power: 1e-1
    # Standard deviations along each axis, in metres.
    uncertainty: {name: position_error, users: 0.3, eavesdroppers: 1.0}
  batch_size: 4
  batches_per_epoch: 100
  num_validation_drops: 16
  num_test_drops: 32
  evaluation_batch_size: 16
trainer:
  max_epochs: 3
