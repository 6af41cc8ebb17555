// SPDX-License-Identifier: GPL-3.0-or-later
#include "burst_frame.h"

#include <algorithm>

namespace gr::arraycal {
namespace {

bool has_key(const gr::tag_t& tag, const char* key) { return pmt::eq(tag.key, pmt::intern(key)); }

} // namespace

//! 0 if it is no length tag.
long burst_frame::length_of(const gr::tag_t& tag) const
{
    const bool is_length = pmt::eq(tag.key, d_length_key) && pmt::is_integer(tag.value);
    return is_length ? std::max(pmt::to_long(tag.value), 0L) : 0;
}

bool burst_frame::opens_at(uint64_t offset, const std::vector<gr::tag_t>& tags) const
{
    return std::any_of(tags.begin(), tags.end(), [&](const gr::tag_t& tag) {
        return tag.offset == offset && (length_of(tag) || has_key(tag, "tx_sob"));
    });
}

std::optional<int> burst_frame::follow(const std::vector<gr::tag_t>& tags, uint64_t first,
                                       int count)
{
    std::optional<uint64_t> end;
    if (d_end > first)
        end = d_end;
    for (const auto& tag : tags) {
        if (tag.offset >= std::min(first + count, end.value_or(first + count)))
            break;
        if (length_of(tag))
            end = d_end = tag.offset + length_of(tag);
        else if (has_key(tag, "tx_eob"))
            end = tag.offset + 1;
    }
    d_read = std::min(first + count, end.value_or(first + count));
    return end == d_read ? std::optional<int>(d_read - first) : std::nullopt;
}

bool burst_frame::widen(gr::tag_t& tag, int samples) const
{
    if (length_of(tag))
        tag.value = pmt::from_long(length_of(tag) + samples);
    else if (has_key(tag, "tx_eob"))
        tag.offset += samples;
    else
        return has_key(tag, "tx_sob") || has_key(tag, "tx_time");
    return true;
}

} // namespace gr::arraycal
