# The aperture against arrays at equal watts, over the surface resistance and the spacing of the antennas.
version: 1
kind: watts
num_drops: 200
seed: 0
# The budget in watts is what the half-wavelength array takes at this squared current.
scenario: {power: 100 mA2}
resistances: [0.001, copper, 0.1, 1, 10, 100]  # ohms
spacings: [0.5, 0.4, 0.3333, 0.25, 0.2, 0.125]  # wavelengths
receiver_error: 10 cm
antenna_error: 1 mm
