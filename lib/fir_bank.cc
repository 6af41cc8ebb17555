// SPDX-License-Identifier: GPL-3.0-or-later
#include "fir_bank.h"

#include <volk/volk.h>

#include <algorithm>

namespace gr::arraycal {
namespace {

size_t transform_size(size_t taps)
{
    size_t size = 128;
    while (size < 8 * taps)
        size *= 2;
    return size;
}

} // namespace

fir_bank::fir_bank(size_t taps)
    : d_taps(taps), d_size(transform_size(taps)), d_forward(d_size), d_reverse(d_size)
{
}

void fir_bank::transform(const gr_complex* samples, size_t count)
{
    gr_complex* buffer = d_forward.get_inbuf();
    std::fill(std::copy_n(samples, count, buffer), buffer + d_size, gr_complex{});
    d_forward.execute();
}

void fir_bank::set_filters(const std::vector<gr_complex>& filters)
{
    const size_t channels = filters.size() / d_taps;
    d_spectra.resize(channels * d_size);
    for (size_t m = 0; m < channels; m++) {
        transform(&filters[m * d_taps], d_taps);
        std::transform(d_forward.get_outbuf(), d_forward.get_outbuf() + d_size,
                       &d_spectra[m * d_size], [this](gr_complex x) { return x / float(d_size); });
    }
}

void fir_bank::filter(size_t channel, const gr_complex* in, gr_complex* out, size_t count)
{
    const size_t history = d_taps - 1, step = d_size - history;
    for (size_t done = 0; done < count; done += step) {
        const size_t fresh = std::min(step, count - done);
        transform(in + done, history + fresh);
        volk_32fc_x2_multiply_32fc(d_reverse.get_inbuf(), d_forward.get_outbuf(),
                                   &d_spectra[channel * d_size], d_size);
        d_reverse.execute();
        std::copy_n(d_reverse.get_outbuf() + history, fresh, out + done);
    }
}

} // namespace gr::arraycal
