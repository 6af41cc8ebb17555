# SPDX-License-Identifier: GPL-3.0-or-later
"""Where capture and diagnosis draw their lines, and why there."""

# Capture: finding a sounding

SEARCH_FALSE_ALARM = 1e-13
"""For each position tried: once in five days at 25 MS/s, and then the analysis finds no signal."""
DETECTED_SNR = 25.0
"""Of y. Noise gets there once in 10^7 windows, over all the delays that are tried."""
EMPTY_SOUNDING_FALSE_ALARM = 1e-9
"""How often noise alone passes for a sounding whose links are each too weak to detect."""
NOISE_MARGIN = 1.1
"""On that test's limit, for the error of the estimated noise."""
LARGEST_SAMPLE = 1e12
"""Anything larger counts as infinite: its square would overflow in single precision."""

# Capture: judging a window

CLIP_LEVEL = 0.99
"""Of full scale. A radio's own DC and IQ corrections move a clipped sample a little."""
FLAT_TOP_TIES = 12
"""So many samples at the very same peak are worth examining for clipping below full scale."""
STRONG_TONE_SNR = 10.0
"""From here on single tones are known well enough to follow a response across the band."""
ECHO_LEVEL = 0.85
"""A second correlation peak this high may be the one that the other direction picks."""
STEP_CHI2 = 60.0
"""Of a window's gain over time, with 15 complex degrees of freedom: noise exceeds it once in 10^12.
"""
STEP_SIZE = 0.1
"""A smaller relative step of gain is taken for phase noise, however significant."""
MEASURABLE_PHASE_SNR = 200.0
"""Of a window: a sixteenth of it then has 11 dB, and its phase can be taken as an angle."""

# Capture: judging a sounding

SIGNIFICANT_OFFSET = 4.5**2
"""A frequency offset's square over its variance: noise gets there once in 150,000 soundings."""
UNEVEN_POWER = 0.02
"""Of the two mirrored receptions' squared difference, over their power: they are 1.3 dB apart."""
UNEVEN_SNR = 40.0
"""The same over the noise, which gets there less than once in 10^12."""

# Diagnosis: levels

LEAST_FAULT_DB = 8.0
"""About half way to 15 dB, the smallest fault that must be named."""
UNUSABLE_DB = 20.0
"""A chain this much weaker than the others is muted rather than given so large a weight."""
HEALTHY_QUANTILE = 0.75
"""This quantile is a healthy value, as long as faults lower fewer than three in four."""
NOISE_FALSE_ALARM = 1e-4
"""How often noise alone passes for a signal on a link."""
ALIKE_DB = 3.0
"""Levels can be compared with each other if the healthy ones spread less than this."""
COMPARABLE_SNR = 50
"""Below this, noise alone takes a healthy direction past the threshold."""
COUPLING_DB = 15.0
"""This far below the typical line, a signal is ordinary coupling and not a cable."""

# Diagnosis: loops

GROSS_ASYMMETRY = 0.7
"""40 degrees or 6 dB. Healthy links between real radios were seen to wander by 30 degrees."""
NOTICEABLE_ASYMMETRY = 0.05
"""3 degrees. From here on a link is rejected if noise explains all the others."""
OUTLYING_LINK = 20.0
"""Squared residual over its variance. Noise gets there once in 500 million."""

# Diagnosis: the result

MOST_ASYMMETRY = 0.4
"""Variance of log(y[p, q] / y[q, p]) beyond the stated noise: 36 degrees rms if all is phase."""
MOST_LINE_ERROR = 0.15
"""Variance of log h beyond the stated: at 40% rms, h is wrong rather than imprecise."""
LOW_SNR_DB = 6.0
"""Below it, noise biases the magnitudes and wraps the phases, and averaging removes neither."""
IMPRECISE_DEG = 20.0
"""One standard deviation. A beam then loses half a dB, and its nulls."""
NOTABLE_SKEW = 0.25
"""In samples: 39 degrees at the edge of the default band."""
CLEAR_DELAY_SNR_DB = 17.0
"""A link this strong is always detected, and so has a delay of its own."""
MOST_TURN_PER_BIN = 0.45
"""Of a chain's phase. At half a turn, a delay cannot be told from an advance."""
