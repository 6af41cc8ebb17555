id: arraycal_burst_timer
label: Burst Timer
category: '[ArrayCal]/Radios'
flags:
  - python
parameters:
  - id: array
    label: Array
    dtype: file_open
    default: example:star
  - id: antennas
    label: Antennas
    dtype: int
    default: '4'
    hide: part
  - id: host
    label: Host
    dtype: string
    default: ''
    hide: ${ 'none' if host else 'part' }
inputs:
  - label: in
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
  - id: clock
    domain: message
    optional: false
outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
asserts:
  - ${ len(array) > 0 }
  - ${ antennas >= 1 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.burst_timer(array=${array}, host=${host})
documentation: |
  For use with a plain UHD USRP Sink whose TSB tag name is packet_len: makes each sounding one
  timed burst, and adds the timed GPIO commands of switched access. USRP Array has one inside.

  Inputs:
    in: from Sounding Scheduler or Sounding Inserter
    clock: device time, from Radio Monitor

  Outputs:
    out: to the sink

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports: the antennas of the description, or of this host
    Host: on an array that spans several hosts, the name of this one
file_format: 1
