# Two B210s on one 10 MHz reference and PPS.
# Each TX/RX port has one antenna and nothing else. `arraycal survey` finds the gains for your rack.
name: b210_tdd
antennas: 4
wiring: all_pairs                     # the antennas hear each other over the air
sounding:
  frequency: 2.45 GHz
  sample_rate: 1 MS/s
radio:
  model: b210
  duplex: half
  devices:
    - args: type=b200,serial=FIRST    # the serial numbers that uhd_find_devices prints
    - args: type=b200,serial=SECOND
  clock_source: external
  time_source: external
  rx_gain_db: 30
  # tx_gain_db: 30                    # left out, it is the lowest. See docs/hardware.md first.
