id: arraycal_apply_calibration
label: Apply Calibration
category: '[ArrayCal]/Calibration'
flags:
  - python
parameters:
  - id: antennas
    label: Antennas
    dtype: int
    default: '4'
    hide: part
  - id: correction
    label: Correction
    dtype: enum
    default: '''reciprocity'''
    options:
      - '''reciprocity'''
      - '''tx'''
      - '''rx'''
    option_labels:
      - Reciprocity
      - Transmit
      - Receive
  - id: taps
    label: FIR Taps
    dtype: int
    default: '0'
    hide: ${ 'none' if taps else 'part' }
  - id: calibration_path
    label: Start From
    dtype: file_open
    default: ''
    hide: ${ 'none' if calibration_path else 'part' }
  - id: array
    label: Array
    dtype: file_open
    default: ''
    hide: part
  - id: mute_unlocked
    label: Mute Unless Locked
    dtype: bool
    default: 'False'
    hide: part
  - id: length_tag
    label: Length Tag
    dtype: string
    default: packet_len
    hide: part
inputs:
  - label: in
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
  - id: coefficients
    domain: message
    optional: true
outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
asserts:
  - ${ antennas >= 1 }
  - ${ 0 <= taps <= 4096 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.apply_calibration(antennas=${antennas}, correction=${correction}, calibration_path=${calibration_path}, taps=${taps}, array=${array}, mute_unlocked=${mute_unlocked}, length_tag=${length_tag})
documentation: |
  Corrects each stream with the latest coefficients. Samples pass unchanged until the first
  come. All channels switch on the same sample, which is tagged arraycal_update. An antenna
  that could not be calibrated is muted. The tag arraycal_locked marks where a lock begins and
  ends. Where a stream is delayed, its tags stay on their samples and its bursts stay whole.

  Inputs:
    in: one stream for each antenna
    coefficients: a PDU whose vector is c, one value for each antenna

  Outputs:
    out: the corrected streams

  Parameters:
    Antennas: the number of streams
    Correction: Reciprocity multiplies transmit streams by c. Transmit divides by alpha and
      Receive by beta; both need full calibration
    FIR Taps: 0 for one weight a channel; otherwise filters correct the whole band, and all
      channels are taps/2 samples late
    Start From: a saved calibration, used until a message comes; optional
    Array: the present description, to warn if that calibration is stale and to keep the buffers
      short; optional
    Mute Unless Locked: give zeros unless the coefficients came with a lock
    Length Tag: the key of the tags that give the length of bursts, if there are any
file_format: 1
