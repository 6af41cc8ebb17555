title: gr-arraycal
brief: Calibrate an antenna array against itself, with error bars and fault diagnosis
tags: [antenna arrays, calibration, beamforming, direction finding, MIMO, USRP]
author: [The gr-arraycal maintainers]
license: GPL-3.0-or-later
gr_supported_version: ["3.10"]
