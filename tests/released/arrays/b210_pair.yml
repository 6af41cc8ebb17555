name: b210_pair
antennas: 4
wiring: star
sounding:
  frequency: 2.45 GHz
  sample_rate: 1 MS/s
radio:
  model: b210
  devices:
    - args: type=b200,serial=FIRST
    - args: type=b200,serial=SECOND
  clock_source: external
  time_source: external
  rx_gain_db: 20
