# Four users with two antennas each and no eavesdropper: the sum rate, as in WMMSE.
version: 1
seed_everything: 0
solver:
  num_layers: 3
  tweaks: network
  width: 32
  iteration: general
model:
  learning_rate: 0.005
  max_gradient_norm: 0.1
  detach_features: true
  reference: accelerated
  baselines:
    untrained: untrained
    # A little longer than the network takes.
    wmmse: {class_path: wmmse, init_args: {max_iterations: 16}}
data:
  scenario:
    kind: fading
    num_users: 4
    user_antennas: 2
    num_eavesdroppers: 0
    num_antennas: 8
    power: 20 dB
  batch_size: 16
  batches_per_epoch: 150
  num_validation_drops: 64
  num_test_drops: 256
  evaluation_batch_size: 64
trainer:
  max_epochs: 3
