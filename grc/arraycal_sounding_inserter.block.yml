id: arraycal_sounding_inserter
label: Sounding Inserter
category: '[ArrayCal]/Calibration'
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
  - id: length_tag
    label: Length Tag
    dtype: string
    default: ''
    hide: ${ 'none' if length_tag else 'part' }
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
  - id: trigger
    domain: message
    optional: true
outputs:
  - label: tx
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
asserts:
  - ${ len(array) > 0 }
  - ${ antennas >= 1 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.sounding_inserter(array=${array}, length_tag=${length_tag}, host=${host})
documentation: |
  Puts soundings between payload transmissions, once a period and at each trigger. Payload is
  held back meanwhile, and none is lost. Apply Calibration goes before this block, so that
  soundings stay uncorrected.

  Inputs:
    in: the payload of each antenna
    trigger: any message asks for one sounding; a tx_time tuple also gives its time

  Outputs:
    tx: what each antenna sends

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports: the antennas of the description, or of this host
    Length Tag: if payload comes in tagged bursts, their key; a burst is then never split
    Host: on an array that spans several hosts, the name of this one
file_format: 1
