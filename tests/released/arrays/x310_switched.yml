name: x310_switched
antennas: 4
wiring: star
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
    - {antenna: 0, mboard: 0, mask: 0b11, select: {1: 0b01, 2: 0b10, 3: 0b11}}
