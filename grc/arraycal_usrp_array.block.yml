id: arraycal_usrp_array
label: USRP Array
category: '[ArrayCal]/Radios'
flags:
  - python
  - throttle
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
  - id: virtual
    label: Virtual
    dtype: bool
    default: 'False'
  - id: host
    label: Host
    dtype: string
    default: ''
    hide: ${ 'none' if host else 'part' }
  - id: snr_db
    label: SNR (dB)
    dtype: real
    default: '30'
    hide: ${ 'part' if virtual else 'all' }
  - id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: ${ 'part' if virtual else 'all' }
inputs:
  - label: tx
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
outputs:
  - label: rx
    domain: stream
    dtype: complex
    multiplicity: ${ antennas }
asserts:
  - ${ len(array) > 0 }
  - ${ antennas >= 1 }
  - ${ seed >= 0 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.usrp_array(array=${array}, virtual=${virtual}, host=${host}, snr_db=${snr_db}, seed=${seed})
documentation: |
  The USRPs of the description's `radio` section, behind stock UHD sources and sinks. It sets
  time once, tunes, waits for locks, sends each sounding as one timed burst and drives RF
  switches. Transmit gain is the lowest unless the description says otherwise. Not yet tried
  on hardware.

  Inputs:
    tx: what each antenna sends

  Outputs:
    rx: what each antenna receives

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports: the antennas of the description, or of this host
    Virtual: uses the virtual USRP in place of the radios
    Host: on an array that spans several hosts, the name of this one
    SNR (dB): of one simulated sample on a typical link
    Seed: of the simulated gains, lines and noise
file_format: 1
