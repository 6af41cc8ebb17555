name: demo
antennas: 8
reference: 0
wiring: [[0, 0], [0, 1], [0, 2], [0, 3], [1, 4], [1, 5], [2, 6], [3, 7]]
h: {db: -30, deg: 0}
sounding:
  sample_rate: 1 MS/s
  access: parallel
