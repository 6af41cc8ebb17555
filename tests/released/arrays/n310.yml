name: n310
antennas: 4
wiring: star
sounding:
  frequency: 2.45 GHz
  sample_rate: 1.25 MS/s
radio:
  model: n310
  devices:
    - args: addr=192.168.10.2
  master_clock_rate: 125 MHz
  rx_gain_db: 30
