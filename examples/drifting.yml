# A ring of twelve with four chords, whose simulated chains drift. Its loops check each other.
name: drifting
antennas: 12
wiring: [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [6, 7], [7, 8], [8, 9], [9, 10],
         [10, 11], [11, 0], [0, 4], [0, 8], [2, 6], [6, 10]]
sounding:
  sample_rate: 250 kS/s
  period: 100 ms
simulation:
  drift_deg_per_s: 0.5
