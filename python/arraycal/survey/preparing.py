# SPDX-License-Identifier: GPL-3.0-or-later
"""What a description of only antennas, frequency and radios lacks before they can be opened."""

from arraycal.description.array import ArrayDescription, links_as_data
from arraycal.description.devices import count_boards, radio_of
from arraycal.survey.ramp import guard_gain_db

_VIRTUAL_TX_GAIN_DB = 30.0


def with_references(array: ArrayDescription) -> ArrayDescription:
    """Several boards need a common 10 MHz and PPS. Opening them checks that they have both."""
    stated = radio_of(array).__fields_set__
    lacking = [key for key in ("clock_source", "time_source") if key not in stated]
    if count_boards(array) == 1 or not lacking:
        return array
    return array.replace(radio=dict.fromkeys(lacking, "external"))


def with_rack_fixed(array: ArrayDescription) -> ArrayDescription:
    """A simulation follows its description. This one stays while the survey changes that."""
    radio = radio_of(array)
    given = array.simulation
    is_stated = "rx_gain_db" in radio.__fields_set__
    rx_gain_db = radio.rx_gain_db if is_stated else guard_gain_db(radio.facts.most_input_dbm)
    fixed = {
        "wiring": given.wiring or links_as_data(array),
        "amplitude": given.amplitude or array.sounding.amplitude,
        "tx_gain_db": given.tx_gain_db or radio.tx_gain_db or _VIRTUAL_TX_GAIN_DB,
        "rx_gain_db": given.rx_gain_db or rx_gain_db,
    }
    return array.replace(simulation=fixed)
