# Relative calibration needs to know nothing about the lines.
name: star
antennas: 4
wiring: star
