# Chains that differ in delay and have ripple, measured in 64 bins across the band.
name: wideband
antennas: 4
wiring: star
sounding:
  bins: 64
simulation:
  skew: 10
  ripple_db: 1
