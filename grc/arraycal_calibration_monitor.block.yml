id: arraycal_calibration_monitor
label: Calibration Monitor
category: '[ArrayCal]/Calibration'
flags:
  - python
  - need_qt_gui
parameters:
  - id: array
    label: Array
    dtype: file_open
    default: example:star
    hide: ${ 'all' if antennas else 'none' }
  - id: antennas
    label: Receivers
    dtype: int
    default: '0'
    hide: ${ 'none' if antennas else 'part' }
  - id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    default: ''
    hide: part
inputs:
  - id: coefficients
    domain: message
    optional: true
  - id: status
    domain: message
    optional: true
asserts:
  - ${ len(array) > 0 }
templates:
  imports: from gnuradio import arraycal
  make: |
    arraycal.calibration_monitor(array=${antennas} or ${array})
    ${ gui_hint() % 'self.{}.widget'.format(id) }
documentation: |
  Shows the wiring coloured by link health, each antenna's phase and gain with error bars,
  drift over time, the lock state, and the findings. It redraws four times a second and never
  holds up the flowgraph.

  Inputs:
    coefficients: a PDU with one value for each antenna
    status: from the estimator, and from Capture Demux, which says why soundings are dropped

  Parameters:
    Array: the array description, a YAML file; or example:NAME
    Receivers: behind Receiver Calibrator, their number, in place of a description
    GUI Hint: where to put it in the window
file_format: 1
