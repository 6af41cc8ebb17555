id: arraycal_simulated_array
label: Simulated Array
category: '[ArrayCal]/Simulation'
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
  - id: snr_db
    label: SNR (dB)
    dtype: real
    default: '30'
  - id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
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
  - ${ antennas >= 2 }
  - ${ seed >= 0 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.simulated_array(array=${array}, snr_db=${snr_db}, seed=${seed})
documentation: |
  Stands in for radios: random gains, unequal lines, loop delay and noise, and whatever else
  the description's `simulation` section asks for, such as coupling, skew, drift and faults.
  It does not limit the rate.

  Inputs:
    tx: what each antenna sends

  Outputs:
    rx: what each antenna receives

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Antennas: the number of ports, which must be that of the description
    SNR (dB): of one simulated sample on a typical link
    Seed: of the simulated gains, lines and noise
file_format: 1
