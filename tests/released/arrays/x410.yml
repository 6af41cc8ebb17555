name: x410
antennas: 4
wiring: star
sounding:
  frequency: 2.45 GHz
  sample_rate: 960 kS/s
radio:
  model: x410
  devices:
    - args: addr=192.168.10.2
  master_clock_rate: 245.76 MHz
  rx_gain_db: 20
