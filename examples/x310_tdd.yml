# Two X310s with two UBX boards each, on one 10 MHz reference and PPS.
# Each TX/RX port has one antenna and nothing else. `arraycal survey` finds the gains for your rack.
name: x310_tdd
antennas: 4
wiring: all_pairs                     # the antennas hear each other over the air
sounding:
  frequency: 2.45 GHz
  sample_rate: 1 MS/s
radio:
  model: x310
  duplex: half
  devices:
    - args: addr0=192.168.10.2,addr1=192.168.10.3
      subdev: A:0 B:0
  clock_source: external
  time_source: external
  rx_gain_db: 25
  # tx_gain_db: 30                    # left out, it is the lowest. See docs/hardware.md first.
