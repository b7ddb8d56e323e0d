version: 3
channel: fading
scenario:
  num_users: 2
  num_eavesdroppers: 1
  num_antennas: 4
  uncertainty: {name: channel_error, user_variance: 0.01}
  outage: 0.1
  constraints: [{name: per_antenna, power: 35 dBm}]
parameter: uncertainty.eavesdropper_variance
values: [-20 dB, -10 dB]
curves:
  Nominal: {solver: rzf, design: {uncertainty: null, constraints: []}}
quantity: outage_probability
target_rate: 2
num_draws: 200
num_drops: 3
