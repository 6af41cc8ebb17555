# Full calibration needs every line's h, and on a tree one thing more: here, a loopback.
name: chain
antennas: 4
reference: 1
wiring:
  - [0, 1, {db: -30.2, deg: 41}]
  - [1, 2, {db: -29.7, deg: -118}]
  - [2, 3, {db: -30.5, deg: 7}]
  - [1, 1, {db: -31.0, deg: 164}]
sounding:
  access: parallel
