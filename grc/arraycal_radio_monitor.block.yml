id: arraycal_radio_monitor
label: Radio Monitor
category: '[ArrayCal]/Radios'
flags:
  - python
parameters:
  - id: array
    label: Array
    dtype: file_open
    default: example:star
  - id: channels
    label: Sink Channels
    dtype: int
    default: '0'
    hide: part
inputs:
  - label: in
    domain: stream
    dtype: complex
    multiplicity: 1
  - id: async_msgs
    domain: message
    optional: false
outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: 1
  - id: clock
    domain: message
    optional: false
asserts:
  - ${ len(array) > 0 }
  - ${ channels >= 0 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.radio_monitor(array=${array}, channels=${channels})
documentation: |
  For use with plain UHD blocks: goes on channel 0 between the source and Capture Demux. It
  tells Burst Timer the device time, and turns the sink's notices into tags by which spoiled
  soundings are dropped. USRP Array has one inside.

  Inputs:
    in: channel 0 of the source
    async_msgs: from the sink

  Outputs:
    out: the same samples
    clock: to Burst Timer

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Sink Channels: how many transmit channels report here; 0 for all the antennas
file_format: 1
