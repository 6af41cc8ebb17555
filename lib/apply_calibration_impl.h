// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_APPLY_CALIBRATION_IMPL_H
#define INCLUDED_ARRAYCAL_APPLY_CALIBRATION_IMPL_H

#include "coefficients.h"
#include "delay_line.h"
#include "fir_bank.h"

#include <gnuradio/arraycal/apply_calibration.h>

#include <mutex>

namespace gr::arraycal {

class apply_calibration_impl : public apply_calibration
{
public:
    apply_calibration_impl(int antennas, const std::string& correction, int taps);

    void set_coefficients(const pmt::pmt_t& pdu) override;
    std::vector<gr_complex> weights() const override;
    long updates() const override;
    int latency() const override { return d_taps / 2; }

    bool start() override;
    bool stop() override;
    int work(int count, gr_vector_const_void_star& inputs, gr_vector_void_star& outputs) override;

private:
    void ask_for_large_buffers();
    void handle(const pmt::pmt_t& pdu);
    void adopt_newest();
    void watch_radio_tags(int count);
    void warn_if_stale();

    const size_t d_antennas, d_taps;
    const std::string d_correction;

    mutable std::mutex d_mutex; // guards the next two, which any thread may set
    coefficients d_newest;
    long d_accepted = 0;

    coefficients d_active;
    long d_adopted = 0;
    std::vector<delay_line> d_delay_lines;
    std::optional<fir_bank> d_filters;
    std::optional<double> d_stream_frequency_hz, d_stream_rate;
};

} // namespace gr::arraycal

#endif
