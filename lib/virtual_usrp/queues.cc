// SPDX-License-Identifier: GPL-3.0-or-later
#include "queues.h"

#include <thread>

namespace arraycal::virtual_usrp {

constexpr size_t most_notices = 1000;

tick_t transmit_buffer::room_at(size_t size, size_t capacity) const
{
    size_t may_stay = capacity - size;
    for (auto packet = d_packets.rbegin(); packet != d_packets.rend(); ++packet) {
        const auto [first, count] = *packet;
        if (count > may_stay)
            return first + count - may_stay;
        may_stay -= count;
    }
    return 0;
}

void transmit_buffer::add(tick_t first, size_t size, tick_t now)
{
    while (!d_packets.empty() && d_packets[0].first + tick_t(d_packets[0].second) < now)
        d_packets.pop_front();
    d_packets.emplace_back(first, size);
}

tick_t usb_pipe::free_at()
{
    std::lock_guard lock(d_mutex);
    return d_arrivals.size() < d_frames ? 0 : d_arrivals.front();
}

tick_t usb_pipe::pass(tick_t room_at)
{
    std::lock_guard lock(d_mutex);
    d_arrivals.push_back(std::max(room_at, d_arrivals.empty() ? 0 : d_arrivals.back()));
    if (d_arrivals.size() > d_frames)
        d_arrivals.pop_front();
    return d_arrivals.back();
}

void notice_queue::add(tick_t due, const uhd::async_metadata_t& notice)
{
    std::lock_guard lock(d_mutex);
    if (d_notices.size() < most_notices)
        d_notices.emplace(due, notice);
}

bool notice_queue::take(uhd::async_metadata_t& notice, const air& medium, double timeout_s)
{
    const tick_t deadline = medium.now() + medium.ticks(timeout_s);
    do {
        if (std::lock_guard lock(d_mutex);
            !d_notices.empty() && d_notices.begin()->first <= medium.now()) {
            notice = d_notices.extract(d_notices.begin()).mapped();
            return true;
        }
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
    } while (medium.now() < deadline);
    return false;
}

} // namespace arraycal::virtual_usrp
