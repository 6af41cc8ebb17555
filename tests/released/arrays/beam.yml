name: beam
antennas: 4
wiring: [[0, 0], [0, 1], [0, 2], [0, 3]]
h: {db: -30}
sounding:
  sample_rate: 100 kS/s
  length: 256
  max_delay: 128
  period: 200 ms
simulation:
  gain_spread_db: 0
  phase_spread_deg: 0
  drift_deg_per_s: 15
  delay: 40
