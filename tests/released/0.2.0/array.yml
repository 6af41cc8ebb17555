name: rack
antennas: 5
wiring:
- ends: [0, 4]
  level_db: -30.0
  h: {db: -30, deg: 0}
  line_variance: 0.0001
- ends: [1, 4]
  level_db: -31.0
  h: {db: -30, deg: 10}
  line_variance: 0.0001
- ends: [2, 4]
  level_db: -32.0
  h: {db: -30, deg: 20}
  line_variance: 0.0001
- ends: [3, 4]
  level_db: -33.0
  h: {db: -30, deg: 30}
  line_variance: 0.0001
external: [4]
boards:
- [0, 1]
- [2, 3]
crosstalk_db: 55
sounding: {frequency: 2.45 GHz, sample_rate: 500 kS/s, length: 512, period: 200 ms, mirrored: true}
tracking: {tolerance_deg: 4, tolerance_db: 0.8, floor_deg: 0.3, floor_db: 0.04, timeout: 5}
radio:
  model: b210
  duplex: half
  devices:
  - {args: 'type=b200,serial=A'}
  - {args: 'type=b200,serial=B'}
  - args: type=b200,serial=C
    channels: [0]
  clock_source: external
  time_source: external
  tx_gain_db: 30
  rx_gain_db: 20
  keeps_phase: false
simulation: {preset: b210}
format_version: 1
