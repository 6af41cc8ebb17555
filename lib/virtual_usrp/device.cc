// SPDX-License-Identifier: GPL-3.0-or-later
//
// A UHD device module, opened as type=arraycal_virtual[,rack=FILE][,device=N][,claimed_until=TIME].
#include "properties.h"
#include "streamers.h"

#include <uhd/device.hpp>
#include <uhd/exception.hpp>
#include <uhd/utils/static.hpp>

#include <chrono>

namespace arraycal::virtual_usrp {
namespace {

class device : public uhd::device
{
public:
    explicit device(const uhd::device_addr_t& address)
    {
        _type = USRP;
        _tree = uhd::property_tree::make();
        _tree->create<std::string>("/name").set("gr-arraycal virtual USRP");
        const auto shared = std::make_shared<rack>(address.get("rack", ""));
        const auto index = address.cast<size_t>("device", 0);
        if (index >= shared->setup.devices.size() || shared->setup.devices[index].empty())
            throw uhd::value_error("the virtual rack has no device " + std::to_string(index));
        for (size_t k = 0; k < shared->setup.devices[index].size(); k++) {
            d_boards.push_back(std::make_shared<board>(shared, index, k, address));
            describe_board(_tree->subtree("/mboards/" + std::to_string(k)), d_boards.back());
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override
    {
        return make_receiver(channels(rx, args));
    }

    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override
    {
        auto streamer = make_transmitter(channels(tx, args));
        d_transmitter = streamer;
        return streamer;
    }

    bool recv_async_msg(uhd::async_metadata_t& metadata, double timeout) override
    {
        const auto streamer = d_transmitter.lock();
        return streamer && streamer->recv_async_msg(metadata, timeout);
    }

private:
    std::vector<stream_channel> channels(direction side, const uhd::stream_args_t& args) const
    {
        if (args.cpu_format != "fc32")
            throw uhd::value_error("the virtual USRP streams only fc32");
        const auto claim = std::make_shared<char>();
        std::vector<stream_channel> all, chosen;
        for (const auto& owner : d_boards)
            for (size_t k = 0; k < owner->frontends[side].size(); k++)
                all.push_back({owner, k, claim});
        for (const size_t k : args.channels.empty() ? std::vector<size_t>{0} : args.channels) {
            if (k >= all.size())
                throw uhd::index_error("the device has no channel " + std::to_string(k));
            const double rate = all[k].owner->shared->setup.rate;
            if (std::abs(all[k].owner->frontends[side][all[k].index].rate - rate) > 1e-9 * rate)
                throw uhd::value_error("the virtual rack runs only at " + std::to_string(rate) +
                                       " S/s");
            chosen.push_back(all[k]);
        }
        for (const auto& owner : d_boards) {
            std::vector<size_t> own;
            for (const auto& each : chosen)
                if (each.owner == owner)
                    own.push_back(each.index);
            if (!own.empty())
                owner->prepare_streamer(side, own, claim);
        }
        return chosen;
    }

    std::vector<std::shared_ptr<board>> d_boards;
    std::weak_ptr<uhd::tx_streamer> d_transmitter;
};

uhd::device_addrs_t find(const uhd::device_addr_t& hint)
{
    if (hint.get("type", "") != "arraycal_virtual")
        return {};
    // Discovery passes over a device that another process has claimed.
    const std::chrono::duration<double> now = std::chrono::system_clock::now().time_since_epoch();
    if (now.count() < hint.cast("claimed_until", 0.0))
        return {};
    // UHD hands out the same device for the same address, so a source and a sink share it.
    uhd::device_addr_t address;
    for (const std::string key : {"type", "rack", "device", "serial"})
        if (hint.has_key(key))
            address[key] = hint[key];
    return {address};
}

uhd::device::sptr make(const uhd::device_addr_t& address)
{
    return std::make_shared<device>(address);
}

UHD_STATIC_BLOCK(register_virtual_usrp)
{
    uhd::device::register_device(&find, &make, uhd::device::USRP);
}

} // namespace
} // namespace arraycal::virtual_usrp
