id: arraycal_sounding_scheduler
label: Sounding Scheduler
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
  - id: frames
    label: Soundings
    dtype: int
    default: '0'
  - id: host
    label: Host
    dtype: string
    default: ''
    hide: ${ 'none' if host else 'part' }
inputs:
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
  - ${ frames >= 0 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.sounding_scheduler(array=${array}, frames=${frames}, host=${host})
documentation: |
  Sends the sounding sequences that cover both directions of every link: once a period, or
  once for each trigger if the description says `sounding.triggered`.

  Inputs:
    trigger: any message asks for one sounding

  Outputs:
    tx: what each antenna sends

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports: the antennas of the description, or of this host
    Soundings: how many to send; 0 for no end
    Host: on an array that spans several hosts, the name of this one
file_format: 1
