// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_WINDOW_SUMS_H
#define INCLUDED_ARRAYCAL_WINDOW_SUMS_H

#include <gnuradio/attributes.h>
#include <gnuradio/gr_complex.h>

#include <cstdint>

// The demultiplexer's passes over every sample. python/arraycal/capture/sums.py is the reference:
// it explains each step and each field, and a test holds the two equal.

namespace gr::arraycal {

struct window_layout
{
    int codes, group;
    bool keep_tones;
    int segments;
    double largest_sample, detected_snr, strong_snr, echo_level;
};

//! Row-major arrays. Looks are in the order of their windows, and every window has one.
struct window_batch
{
    int windows, samples, receptions, tones;
    const gr_complex *x, *matcher;
    const int64_t *window, *comb_offset;
};

struct window_results
{
    gr_complexd* y;
    double *delay, *tone_var;
    bool *detected, *strong, *rivalled;
    gr_complex *tones, *subbands;
    double* peak;
    int64_t* ties;
    double* energy;
    gr_complexd* overlap;
    double* residual;
};

//! \throws std::invalid_argument if a reception lies outside the windows
__GR_ATTR_EXPORT void window_sums(const window_batch& in, const window_layout& layout,
                                  const window_results& out);

} // namespace gr::arraycal

#endif
