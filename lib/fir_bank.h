// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_FIR_BANK_H
#define INCLUDED_ARRAYCAL_FIR_BANK_H

#include <gnuradio/fft/fft.h>
#include <volk/volk_alloc.hh>

#include <vector>

namespace gr::arraycal {

/*!
 * Equally long FIR filters by overlap-save. Unlike GNU Radio's FFT kernel it keeps no state and
 * takes any number of samples, so new taps act from one exact sample and a burst's end is not held.
 */
class fir_bank
{
public:
    explicit fir_bank(size_t taps);

    //! \param filters channels x taps
    void set_filters(const std::vector<gr_complex>& filters);

    //! \param in taps - 1 samples of history, then `count` new ones
    void filter(size_t channel, const gr_complex* in, gr_complex* out, size_t count);

private:
    void transform(const gr_complex* samples, size_t count);

    const size_t d_taps, d_size;
    gr::fft::fft_complex_fwd d_forward;
    gr::fft::fft_complex_rev d_reverse;
    volk::vector<gr_complex> d_spectra;
};

} // namespace gr::arraycal

#endif
