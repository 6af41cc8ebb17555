# One N310. The sample rate must divide the master clock.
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
  # lo_sharing: external              # with an LO at twice the frequency on the LO inputs
