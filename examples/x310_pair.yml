# Two X310s with two UBX boards each, on one 10 MHz reference and PPS, opened as one device.
name: x310_pair
antennas: 4
wiring: [[0, 2], [0, 3], [1, 2], [1, 3]]   # no line within a board: crosstalk would spoil it
sounding:
  frequency: 2.45 GHz
  sample_rate: 1 MS/s
radio:
  model: x310
  devices:
    - args: addr0=192.168.10.2,addr1=192.168.10.3
      subdev: A:0 B:0
  clock_source: external
  time_source: external
  rx_gain_db: 10
