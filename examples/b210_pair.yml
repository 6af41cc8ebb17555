# Two B210s on one 10 MHz reference and PPS. UHD opens each as a device of its own.
name: b210_pair
antennas: 4
wiring: [[0, 2], [0, 3], [1, 2], [1, 3]]   # no line within a board: crosstalk would spoil it
sounding:
  frequency: 2.45 GHz
  sample_rate: 1 MS/s
radio:
  model: b210
  devices:
    - args: type=b200,serial=FIRST    # the serial numbers that uhd_find_devices prints
    - args: type=b200,serial=SECOND
  clock_source: external
  time_source: external
  rx_gain_db: 20
  # tx_gain_db: 30                    # left out, it is the lowest. See docs/hardware.md first.
