// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/block.h>

#include <string>
#include <vector>

namespace gr::arraycal {

//! For each input of a running block, the RF port of the UHD source that feeds it, or "".
//! A stream is followed upstream through blocks that have as many inputs as outputs.
std::vector<std::string> receive_ports(const gr::block_sptr& block);

} // namespace gr::arraycal
