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
    hide: ${ 'part' if calibration_path else 'all' }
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
  make: arraycal.apply_calibration(antennas=${antennas}, correction=${correction}, calibration_path=${calibration_path}, taps=${taps}, array=${array})
documentation: |
  Corrects each stream with the latest coefficients. Samples pass unchanged until the first
  come. All channels switch on the same sample, which is tagged arraycal_update. An antenna
  that could not be calibrated is muted.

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
    Array: the present description, to warn if that calibration is stale; optional
file_format: 1
