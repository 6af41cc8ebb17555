name: two_hosts
antennas: 4
wiring: all_pairs
sounding:
  frequency: 2.45 GHz
radio:
  model: x310
  devices:
    - {args: addr=192.168.10.2, subdev: "A:0 B:0"}
    - {args: addr=192.168.10.3, subdev: "A:0 B:0"}
  clock_source: external
  time_source: external
  time_sync: host
network:
  estimator: 127.0.0.1:5750
  hosts:
    - {name: left, antennas: [0, 1]}
    - {name: right, antennas: [2, 3]}
