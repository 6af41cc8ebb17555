# Four transmitters, combined into one probe receiver, which counts as antenna 4.
name: probe
antennas: 5
wiring: star
external: [4]
h: 0.1                                # the combiner's paths, taken to be alike
sounding: {mirrored: true}            # which cancels a few hertz between the two radios
