// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_VIRTUAL_STREAMERS_H
#define INCLUDED_ARRAYCAL_VIRTUAL_STREAMERS_H

#include "board.h"

#include <uhd/stream.hpp>

// Older versions of UHD do not declare it.
namespace uhd::rfnoc {
struct action_info;
}

namespace arraycal::virtual_usrp {

constexpr size_t samples_per_packet = 2000;

//! From UHD 4.8 on, streamers must take these. Only RFNoC blocks would act on them.
using action = std::shared_ptr<uhd::rfnoc::action_info>;

uhd::rx_streamer::sptr make_receiver(std::vector<stream_channel> channels);
uhd::tx_streamer::sptr make_transmitter(std::vector<stream_channel> channels);

} // namespace arraycal::virtual_usrp

#endif
