id: arraycal_capture_demux
label: Capture Demux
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
  - id: passthrough
    label: Pass Through
    dtype: bool
    default: 'False'
    hide: part
  - id: record_path
    label: Record To
    dtype: file_save
    default: ''
    hide: ${ 'none' if record_path else 'part' }
  - id: host
    label: Host
    dtype: string
    default: ''
    hide: ${ 'none' if host else 'part' }
inputs:
  - label: rx
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
    hide: ${ not passthrough }
  - id: measurement
    domain: message
    optional: true
  - id: status
    domain: message
    optional: true
asserts:
  - ${ len(array) > 0 }
  - ${ antennas >= 1 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.capture_demux(array=${array}, passthrough=${passthrough}, record_path=${record_path}, host=${host})
documentation: |
  Finds each sounding in the received streams, without help from the transmitter, and measures
  y[p,q] and its noise. A sounding touched by an overflow, an underflow, a late burst or
  clipping is dropped and counted.

  Inputs:
    rx: what each antenna receives

  Outputs:
    out: the inputs again, if Pass Through is on
    measurement: a PDU with y, one value for each directed link and frequency bin
    status: why a sounding was dropped, or why none is found

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports: the antennas of the description, or of this host
    Pass Through: gives outputs, with each sounding between the tags arraycal_sounding and
      arraycal_payload
    Record To: a new SigMF recording of the received samples; optional
    Host: on an array that spans several hosts, the name of this one
file_format: 1
