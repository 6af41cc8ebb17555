id: arraycal_host_coefficients
label: Host Coefficients
category: '[ArrayCal]/Radios'
flags:
  - python
parameters:
  - id: array
    label: Array
    dtype: file_open
    default: example:star
  - id: host
    label: Host
    dtype: string
    default: ''
inputs:
  - id: in
    domain: message
    optional: false
outputs:
  - id: coefficients
    domain: message
    optional: true
asserts:
  - ${ len(array) > 0 }
  - ${ len(host) > 0 }
templates:
  imports: from gnuradio import arraycal
  make: arraycal.host_coefficients(array=${array}, host=${host})
documentation: |
  Cuts the coefficients of an array that spans several hosts down to this host's antennas. It
  refuses messages that are malformed, repeated or from another array.

  Inputs:
    in: the whole array's coefficients

  Outputs:
    coefficients: for Apply Calibration on this host

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Host: the name of this host in the description
file_format: 1
