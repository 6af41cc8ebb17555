# `b210_tdd` at a low rate, with a longer period for payload. It is the default of `tdd_beam.grc`.
name: tdd_frame
antennas: 4
wiring: all_pairs
sounding:
  frequency: 2.45 GHz
  sample_rate: 250 kS/s
  length: 512
  period: 200 ms
radio:
  model: b210
  duplex: half
  devices:
    - args: type=b200,serial=FIRST
    - args: type=b200,serial=SECOND
  clock_source: external
  time_source: external
  rx_gain_db: 30
