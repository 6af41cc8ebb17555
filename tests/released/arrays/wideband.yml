name: wideband
antennas: 4
wiring: star
sounding:
  bins: 64
simulation:
  skew: 10
  ripple_db: 1
