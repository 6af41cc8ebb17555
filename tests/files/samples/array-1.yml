format_version: 1
name: sample
antennas: 3
reference: 1
wiring:
  - [0, 1, 0.1]
  - [1, 2, {db: -20, deg: 90}]
  - {ends: [0, 2], h: -0.1+0j, line_variance: 0.0001}
sounding:
  sample_rate: 1e6
  frequency: 2.4 GHz
  length: 128
  prefix: 8
  guard: 16
  max_delay: 32
  lead_in: 50 us
simulation:
  delay: 9
