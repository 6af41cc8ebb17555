# Written by `arraycal survey`. A trial ended locked. Expect 0.8 degrees and 0.10 dB (95%) after 10 soundings.
antennas: 2
sounding: {frequency: 2.45 GHz, sample_rate: 250 kS/s}
radio:
  model: x310
  devices:
  - {args: addr=192.168.10.2, subdev: 'A:0 B:0'}
  tx_gain_db: 24.0
  rx_gain_db: 30.0
wiring:
- ends: [0, 1]
  level_db: -33.5
simulation:
  wiring:
  - ends: [0, 1]
  amplitude: 0.4
  tx_gain_db: 30.0
  rx_gain_db: 30.0
format_version: 1
