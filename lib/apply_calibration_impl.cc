// SPDX-License-Identifier: GPL-3.0-or-later
#include "apply_calibration_impl.h"

#include <gnuradio/io_signature.h>
#include <volk/volk.h>

#include <algorithm>

namespace gr::arraycal {
namespace {

constexpr int most_taps = 4096;

gr::io_signature::sptr streams(int antennas)
{
    return gr::io_signature::make(antennas, antennas, sizeof(gr_complex));
}

void scale(gr_complex* out, const gr_complex* in, gr_complex weight, int count)
{
#if 100 * VOLK_VERSION_MAJOR + VOLK_VERSION_MINOR >= 301
    volk_32fc_s32fc_multiply2_32fc(out, in, &weight, count);
#else
    volk_32fc_s32fc_multiply_32fc(out, in, weight, count);
#endif
}

bool differ(std::optional<double> a, std::optional<double> b)
{
    return a && b && std::abs(*a - *b) > 1e-6 * std::abs(*a);
}

} // namespace

apply_calibration::sptr apply_calibration::make(int antennas, const std::string& correction,
                                                int taps)
{
    if (antennas < 1)
        throw std::invalid_argument("antennas must be at least 1, not " + std::to_string(antennas));
    if (correction != "reciprocity" && correction != "tx" && correction != "rx")
        throw std::invalid_argument("correction must be reciprocity, tx or rx, not " + correction);
    if (taps < 0 || taps > most_taps)
        throw std::invalid_argument("taps must be from 0 to " + std::to_string(most_taps) +
                                    ", not " + std::to_string(taps));
    return gnuradio::make_block_sptr<apply_calibration_impl>(antennas, correction, taps);
}

apply_calibration_impl::apply_calibration_impl(int antennas, const std::string& correction,
                                               int taps)
    : gr::sync_block("apply_calibration", streams(antennas), streams(antennas)),
      d_antennas(antennas), d_taps(taps), d_correction(correction),
      d_newest(flat_coefficients(std::vector<gr_complex>(antennas, 1.0f), taps)), d_active(d_newest)
{
    set_tag_propagation_policy(TPP_ONE_TO_ONE);
    if (taps > 0) {
        d_filters.emplace(taps);
        set_history(taps);
        declare_sample_delay(latency());
    }
    ask_for_large_buffers();
    const auto port = pmt::intern("coefficients");
    message_port_register_in(port);
    set_msg_handler(port, [this](const pmt::pmt_t& pdu) { handle(pdu); });
}

// Each call wakes 2 M neighbours, so few long calls are much faster than many short ones.
// The buffers on both sides are sized from the multiple before start(), which takes it back.
void apply_calibration_impl::ask_for_large_buffers()
{
    set_output_multiple(d_antennas <= 64 ? 32768 : d_antennas <= 256 ? 65536 : 1);
}

bool apply_calibration_impl::start()
{
    set_output_multiple(1);
    return true;
}

bool apply_calibration_impl::stop()
{
    ask_for_large_buffers();
    return true;
}

void apply_calibration_impl::handle(const pmt::pmt_t& pdu)
{
    try {
        set_coefficients(pdu);
    } catch (const std::exception& error) {
        d_logger->error("coefficients refused, the previous ones stay: {:s}", error.what());
    }
}

void apply_calibration_impl::set_coefficients(const pmt::pmt_t& pdu)
{
    auto parsed = parse_coefficients(pdu, d_antennas, d_correction, d_taps);
    std::lock_guard lock(d_mutex);
    d_newest = std::move(parsed);
    d_accepted++;
}

std::vector<gr_complex> apply_calibration_impl::weights() const
{
    std::lock_guard lock(d_mutex);
    return d_newest.weights;
}

long apply_calibration_impl::updates() const
{
    std::lock_guard lock(d_mutex);
    return d_accepted;
}

void apply_calibration_impl::adopt_newest()
{
    {
        std::lock_guard lock(d_mutex);
        if (d_adopted == d_accepted)
            return;
        d_active = d_newest;
        d_adopted = d_accepted;
    }
    if (!d_active.shifts.empty())
        d_delay_lines.resize(d_antennas);
    if (d_filters)
        d_filters->set_filters(d_active.filters);
    for (size_t m = 0; m < d_antennas; m++)
        add_item_tag(m, nitems_written(m), pmt::intern("arraycal_update"),
                     pmt::from_long(d_adopted), alias_pmt());
    warn_if_stale();
}

void apply_calibration_impl::watch_radio_tags(int count)
{
    static const auto frequency = pmt::intern("rx_freq"), rate = pmt::intern("rx_rate");
    std::vector<gr::tag_t> tags;
    get_tags_in_window(tags, 0, 0, count);
    bool seen = false;
    for (const auto& tag : tags) {
        if (!pmt::is_real(tag.value) || !(pmt::eq(tag.key, frequency) || pmt::eq(tag.key, rate)))
            continue;
        (pmt::eq(tag.key, rate) ? d_stream_rate : d_stream_frequency_hz) =
            pmt::to_double(tag.value);
        seen = true;
    }
    if (seen)
        warn_if_stale();
}

void apply_calibration_impl::warn_if_stale()
{
    if (differ(d_active.frequency_hz, d_stream_frequency_hz))
        d_logger->warn("stale calibration: it holds for {:.0f} Hz and the radio is at {:.0f} Hz",
                       *d_active.frequency_hz, *d_stream_frequency_hz);
    if (differ(d_active.sample_rate, d_stream_rate))
        d_logger->warn("stale calibration: it holds for {:.0f} S/s and the radio runs at {:.0f}",
                       *d_active.sample_rate, *d_stream_rate);
}

int apply_calibration_impl::work(int count, gr_vector_const_void_star& inputs,
                                 gr_vector_void_star& outputs)
{
    adopt_newest();
    watch_radio_tags(count);
    for (size_t m = 0; m < d_antennas; m++) {
        const auto* in = static_cast<const gr_complex*>(inputs[m]);
        auto* out = static_cast<gr_complex*>(outputs[m]);
        if (!d_delay_lines.empty()) {
            const size_t past = history() - 1,
                         shift = d_active.shifts.empty() ? 0 : d_active.shifts[m];
            in = d_delay_lines[m].pass(in + past, count, shift, past);
        }
        if (d_adopted == 0)
            std::copy_n(in + (history() - 1 - latency()), count, out);
        else if (d_filters)
            d_filters->filter(m, in, out, count);
        else
            scale(out, in, d_active.weights[m], count);
    }
    return count;
}

} // namespace gr::arraycal
