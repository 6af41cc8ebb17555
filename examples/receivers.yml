# Five receivers on one noise source, for `arraycal demo --mode rx`. Real ones need no description.
name: receivers
antennas: 5
wiring: star
simulation: {gain_spread_db: 2, skew: 1}
