// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_VIRTUAL_QUEUES_H
#define INCLUDED_ARRAYCAL_VIRTUAL_QUEUES_H

#include "air.h"

#include <uhd/types/metadata.hpp>

#include <deque>
#include <mutex>

//! What lies between the host and a transmitter. All times are true time.
namespace arraycal::virtual_usrp {

//! The samples that wait in a radio for their time.
class transmit_buffer
{
public:
    //! When a buffer of `capacity` samples has room for `size` more.
    tick_t room_at(size_t size, size_t capacity) const;
    void add(tick_t first, size_t size, tick_t now);

private:
    std::deque<std::pair<tick_t, size_t>> d_packets;
};

//! One queue of packets for all channels of a USB radio: one that finds no room holds up the rest.
class usb_pipe
{
public:
    explicit usb_pipe(size_t frames) : d_frames(frames) {}

    //! When the host has a frame free.
    tick_t free_at();
    //! Queues a packet for which its radio has room at `room_at`. Returns when it gets there.
    tick_t pass(tick_t room_at);

private:
    const size_t d_frames;
    std::mutex d_mutex;
    std::deque<tick_t> d_arrivals;
};

class notice_queue
{
public:
    void add(tick_t due, const uhd::async_metadata_t& notice);
    bool take(uhd::async_metadata_t& notice, const air& medium, double timeout_s);

private:
    std::mutex d_mutex;
    std::multimap<tick_t, uhd::async_metadata_t> d_notices;
};

} // namespace arraycal::virtual_usrp

#endif
