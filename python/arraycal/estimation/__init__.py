# SPDX-License-Identifier: GPL-3.0-or-later
"""From a measurement to gains with error bars.

Every kind of calibration is the same problem. `chain_graph` holds a measurement as a graph whose
nodes are transmit and receive chains, with a directed edge for each y[p, q]. `models` gives its
likelihood under a constraint on h, and `modes` says which constraint and which gains a user gets.
`solver` then finds the nodes' values, in logarithms, from the differences along the edges.
"""
