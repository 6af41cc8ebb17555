# The same pair, with two-way RF switches at antennas 0 and 2, on two pins of the first X310's GPIO.
name: x310_switched
antennas: 4
wiring: [[0, 2], [0, 3], [1, 2]]
sounding:
  frequency: 2.45 GHz
  access: switched
radio:
  model: x310
  devices:
    - args: addr0=192.168.10.2,addr1=192.168.10.3
      subdev: A:0 B:0
  clock_source: external
  time_source: external
  switches:
    - {antenna: 0, mboard: 0, mask: 0b01, select: {2: 0b00, 3: 0b01}}
    - {antenna: 2, mboard: 0, mask: 0b10, select: {0: 0b00, 1: 0b10}}
