// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_BURST_FRAME_H
#define INCLUDED_ARRAYCAL_BURST_FRAME_H

#include <gnuradio/tags.h>

#include <optional>
#include <string>
#include <vector>

namespace gr::arraycal {

//! Where a stream's bursts begin and end, by their length tags or by `tx_sob` and `tx_eob`.
class burst_frame
{
public:
    explicit burst_frame(const std::string& length_key) : d_length_key(pmt::intern(length_key)) {}

    bool opens_at(uint64_t offset, const std::vector<gr::tag_t>& tags) const;

    /*!
     * Reads the tags of `count` samples from `first` on, and no further than the end of a burst.
     * Returns the number of samples up to that end, if there is one.
     */
    std::optional<int> follow(const std::vector<gr::tag_t>& tags, uint64_t first, int count);

    //! If `tag` is one that frames a burst, makes that burst longer and returns true.
    bool widen(gr::tag_t& tag, int samples) const;

    //! Whether a burst of a stated length has begun and not yet ended.
    bool has_length() const { return d_end > d_read; }

    //! Whether such a burst ended within the last so many samples, or has yet to.
    bool ended_within(int samples) const { return d_end > 0 && d_end + samples > d_read; }

    void close() { d_end = d_read = 0; }

private:
    long length_of(const gr::tag_t& tag) const;

    pmt::pmt_t d_length_key;
    uint64_t d_end = 0, d_read = 0;
};

} // namespace gr::arraycal

#endif
