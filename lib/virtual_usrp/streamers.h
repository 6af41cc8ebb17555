// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_VIRTUAL_STREAMERS_H
#define INCLUDED_ARRAYCAL_VIRTUAL_STREAMERS_H

#include "board.h"

#include <uhd/stream.hpp>

namespace arraycal::virtual_usrp {

constexpr size_t samples_per_packet = 2000;

uhd::rx_streamer::sptr make_receiver(std::vector<stream_channel> channels);
uhd::tx_streamer::sptr make_transmitter(std::vector<stream_channel> channels);

} // namespace arraycal::virtual_usrp

#endif
