// SPDX-License-Identifier: GPL-3.0-or-later
#include "receive_ports.h"

#include <gnuradio/block_detail.h>
#include <gnuradio/buffer.h>
#include <gnuradio/buffer_reader.h>
#ifdef ARRAYCAL_HAS_UHD
#include <gnuradio/uhd/usrp_source.h>
#endif

namespace gr::arraycal {
namespace {

std::string port_feeding(const gr::block_detail_sptr& reader, int input)
{
    const auto buffer = reader->input(input)->buffer();
    const auto block = buffer->link();
    const auto writer = block->detail();
    if (!writer)
        return "";
    int output = 0;
    while (output < writer->noutputs() && writer->output(output) != buffer)
        output++;
    if (output == writer->noutputs())
        return "";
#ifdef ARRAYCAL_HAS_UHD
    if (const auto source = std::dynamic_pointer_cast<gr::uhd::usrp_source>(block))
        return source->get_antenna(output);
#endif
    return writer->ninputs() == writer->noutputs() ? port_feeding(writer, output) : "";
}

} // namespace

std::vector<std::string> receive_ports(const gr::block_sptr& block)
{
    std::vector<std::string> ports;
    if (const auto detail = block->detail())
        for (int input = 0; input < detail->ninputs(); input++)
            ports.push_back(port_feeding(detail, input));
    return ports;
}

} // namespace gr::arraycal
