# An N310's four receivers behind a splitter. Antenna 4, on a second radio, feeds it.
name: splitter
antennas: 5
wiring: star
external: [4]
h: 0.01
sounding:
  frequency: 2.45 GHz
  sample_rate: 500 kS/s
radio:
  model: n310
  master_clock_rate: 125 MHz
  devices:
    - {args: addr=192.168.10.2}
    - {args: addr=192.168.10.3, channels: [0]}
  clock_source: external
  time_source: external
  rx_gain_db: 30
