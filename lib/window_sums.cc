// SPDX-License-Identifier: GPL-3.0-or-later
#include "window_sums.h"
#include "vector_sums.h"

#include <gnuradio/fft/fft.h>
#include <volk/volk.h>
#include <volk/volk_alloc.hh>

#include <algorithm>
#include <cstring>
#include <map>
#include <stdexcept>

namespace gr::arraycal {
namespace {

using buffer = volk::vector<gr_complex>;

//! Planning is slow, so each thread keeps its transforms.
template <typename T>
T& transform(int size)
{
    thread_local std::map<int, T> plans;
    return plans.try_emplace(size, size).first->second;
}

class analysis
{
public:
    analysis(const window_batch& batch, const window_layout& layout, const window_results& results)
        : in(batch), layout(layout), out(results), period(in.samples / layout.codes),
          half(in.tones / 2), cross(size_t(in.receptions) * in.tones), advance(in.tones + stride),
          tones(in.tones), scratch(std::max(in.samples, in.tones)), power(2 * period),
          omega(in.tones)
    {
        for (int k = 0; k < in.tones; k++)
            omega[k] = (k - half) * 2 * M_PI / period;
    }

    void run()
    {
        std::vector<double> found;
        for (int w = 0, reception = 0; w < in.windows; w++) {
            const gr_complex* spectrum = spectrum_of(w);
            for (; reception < in.receptions && in.window[reception] == w; reception++) {
                find_delay(reception, spectrum);
                if (out.detected[reception])
                    found.push_back(out.delay[reception]);
            }
        }
        std::sort(found.begin(), found.end());
        const size_t n = found.size();
        const double common = n ? (found[(n - 1) / 2] + found[n / 2]) / 2 : 0;

        auto& inverse = transform<gr::fft::fft_complex_rev>(in.samples);
        for (int w = 0, reception = 0; w < in.windows; w++) {
            std::fill_n(inverse.get_inbuf(), in.samples, gr_complex{});
            for (; reception < in.receptions && in.window[reception] == w; reception++) {
                out.delay[reception] = out.detected[reception] ? out.delay[reception] : common;
                fit(reception);
                add_model(reception, inverse.get_inbuf());
            }
            inverse.execute();
            compare(w, inverse.get_outbuf());
        }
    }

private:
    static constexpr int stride = 32;

    const gr_complex* samples_of(int w) const { return in.x + size_t(w) * in.samples; }
    const gr_complex* matcher_of(int reception) const
    {
        return in.matcher + size_t(reception) * in.tones;
    }
    gr_complex* cross_of(int reception) { return &cross[size_t(reception) * in.tones]; }

    //! Calls `visit` with each tone of a reception and its bin in the window's spectrum.
    template <typename F>
    void each_tone(int reception, F visit) const
    {
        const int first = in.comb_offset[reception] - layout.codes * half;
        const int negative = (-first + layout.codes - 1) / layout.codes;
        for (int k = 0; k < negative; k++)
            visit(k, in.samples + first + layout.codes * k);
        for (int k = negative; k < in.tones; k++)
            visit(k, first + layout.codes * k);
    }

    //! Its bits, and how often it occurs. Without its sign, a float orders as its bits do.
    WITH_WIDE_VECTORS std::pair<int32_t, int32_t> largest_part(int w)
    {
        bits.resize(2 * in.samples);
        std::memcpy(bits.data(), samples_of(w), sizeof(gr_complex) * in.samples);
        int32_t top = 0, ties = 0;
        for (const auto value : bits)
            top = std::max(top, value & INT32_MAX);
        for (const auto value : bits)
            ties += (value & INT32_MAX) == top;
        return {top, ties};
    }

    const gr_complex* spectrum_of(int w)
    {
        auto& forward = transform<gr::fft::fft_complex_fwd>(in.samples);
        const auto [top, ties] = largest_part(w);
        float peak;
        std::memcpy(&peak, &top, sizeof peak);
        const bool finite = peak < layout.largest_sample;
        out.peak[w] = finite ? peak : INFINITY;
        out.ties[w] = finite ? ties : 0;
        load(w, forward.get_inbuf());
        forward.execute();
        return forward.get_outbuf();
    }

    void load(int w, gr_complex* into) const
    {
        if (std::isinf(out.peak[w]))
            std::fill_n(into, in.samples, gr_complex{});
        else
            std::copy_n(samples_of(w), in.samples, into);
    }

    void find_delay(int reception, const gr_complex* spectrum)
    {
        gr_complex* own = cross_of(reception);
        each_tone(reception, [&](int k, int bin) { own[k] = spectrum[bin]; });
        volk_32fc_x2_multiply_32fc(own, own, matcher_of(reception), in.tones);

        if (find_plain_delay(reception))
            return;

        const int size = 2 * period;
        auto& inverse = transform<gr::fft::fft_complex_rev>(size);
        gr_complex* padded = inverse.get_inbuf();
        std::fill(std::copy_n(own, in.tones, padded), padded + size, gr_complex{});
        inverse.execute();
        volk_32fc_magnitude_squared_32f(power.data(), inverse.get_outbuf(), size);
        uint32_t top;
        volk_32f_index_max_32u(&top, power.data(), size);
        out.detected[reception] = power[top] > layout.detected_snr * energy_of(own, in.tones);

        const float level = layout.echo_level * layout.echo_level * power[top];
        int peaks = power[0] > level && !(power[size - 1] > level);
        for (int k = 1; k < size; k++)
            peaks += (power[k] > level) & !(power[k - 1] > level);
        out.rivalled[reception] = peaks > 1;

        const auto height = [&](int k) {
            return std::sqrt(double(power[(top + size + k) % size]));
        };
        const double bend = 2 * height(0) - height(-1) - height(1);
        const double place = top + (height(1) - height(-1)) / (2 * bend + 1e-300);
        out.delay[reception] = (std::fmod(place + period, size) - period) / 2;
        refine_delay(reception);
    }

    /*!
     * A shortcut that the reference lacks, with the same result: the delay from the phase between
     * tones ever further apart. If one path then holds nearly all the energy, that is the highest
     * peak, it is detected, and it has no rival.
     */
    WITH_WIDE_VECTORS bool find_plain_delay(int reception)
    {
        const gr_complex* own = cross_of(reception);
        double delay = 0;
        for (const int lag : {1, 8, half / 2 + 1}) {
            const double step = 2 * M_PI * lag / period;
            const gr_complexd turn = overlap_of(own, own + lag, in.tones - lag);
            delay += std::arg(turn * std::polar(1.0, -step * delay)) / step;
        }
        out.delay[reception] = std::remainder(delay, period);
        const double share = refine_delay(reception) / (energy_of(own, in.tones) * 2 * half);
        out.rivalled[reception] = false;
        return out.detected[reception] = share > 0.9 && 0.9 * 2 * half > layout.detected_snr;
    }

    //! Returns the power of the correlation before the step.
    WITH_WIDE_VECTORS double refine_delay(int reception)
    {
        take_delay_out(reception);
        const gr_complexd value = sum_of(tones.data(), in.tones);
        volk_32fc_32f_multiply_32fc(tones.data(), tones.data(), omega.data(), in.tones);
        const gr_complexd first = sum_of(tones.data(), in.tones);
        volk_32fc_32f_multiply_32fc(tones.data(), tones.data(), omega.data(), in.tones);
        const gr_complexd second = sum_of(tones.data(), in.tones);
        const double slope = -(first * std::conj(value)).imag();
        const double bend = (second * std::conj(value)).real() - std::norm(first);
        out.delay[reception] += bend > 0 ? std::clamp(slope / bend, -0.25, 0.25) : 0;
        return std::norm(value);
    }

    //! Fills `advance` and `tones`.
    WITH_WIDE_VECTORS void take_delay_out(int reception)
    {
        const double step = 2 * M_PI / period * out.delay[reception];
        gr_complex fine[stride];
        gr_complexd turn = 1;
        const gr_complexd one_tone = std::polar(1.0, step);
        for (auto& value : fine) {
            value = gr_complex(turn);
            turn *= one_tone;
        }
        gr_complexd coarse = std::polar(1.0, -step * half);
        for (int first = 0; first < in.tones; first += stride, coarse *= turn) {
            const gr_complex factor(coarse);
            for (int k = 0; k < stride; k++)
                advance[first + k] = factor * fine[k];
        }
        volk_32fc_x2_multiply_32fc(tones.data(), cross_of(reception), advance.data(), in.tones);
    }

    WITH_WIDE_VECTORS void fit(int reception)
    {
        take_delay_out(reception);
        out.y[reception] = gr_complexd(sum_of(tones.data(), in.tones)) / (2.0 * half);
        tones[half] = (tones[half - 1] + tones[half + 1]) / 2.0f;
        if (layout.keep_tones)
            std::copy(tones.begin(), tones.end(), out.tones + size_t(reception) * in.tones);
        for (int s = 0; s < layout.segments; s++) {
            const int first = s * in.tones / layout.segments;
            const int count = (s + 1) * in.tones / layout.segments - first;
            out.subbands[reception * layout.segments + s] =
                sum_of(&tones[first], count) / float(count);
        }
        for (int k = 0; k < in.tones - 2; k++)
            scratch[k] = (tones[k + 2] - tones[k + 1]) - (tones[k + 1] - tones[k]);
        const double rough = energy_of(scratch.data(), in.tones - 2) / (6 * (2 * half - 1));
        out.tone_var[reception] = std::max(rough, 1e-12 * std::norm(out.y[reception]));
        out.strong[reception] =
            std::norm(out.y[reception]) > layout.strong_snr * out.tone_var[reception];
    }

    WITH_WIDE_VECTORS void add_model(int reception, gr_complex* spectrum)
    {
        const float scale = 1 / (std::norm(in.matcher[0]) * in.samples);
        const gr_complex flat(out.detected[reception] ? out.y[reception] : 0);
        const float share = scale / layout.group;
        for (int first = 0, count; first < in.tones; first += count) {
            const bool last = first + 2 * layout.group > in.tones;
            count = last ? in.tones - first : layout.group;
            const gr_complex mean = sum_of(&tones[first], count) * (last ? scale / count : share);
            std::fill_n(&tones[first], count, out.strong[reception] ? mean : flat * scale);
        }
        volk_32fc_x2_multiply_32fc(scratch.data(), advance.data(), matcher_of(reception), in.tones);
        volk_32fc_x2_multiply_conjugate_32fc(tones.data(), tones.data(), scratch.data(), in.tones);
        each_tone(reception, [&](int k, int bin) { spectrum[bin] = tones[k]; });
    }

    WITH_WIDE_VECTORS void compare(int w, const gr_complex* model)
    {
        load(w, scratch.data());
        for (int k = 0; k < in.samples; k++)
            scratch[k] -= model[k];
        const gr_complex mean = sum_of(scratch.data(), in.samples) / float(in.samples);
        for (int k = 0; k < in.samples; k++)
            scratch[k] -= mean;
        out.residual[w] = energy_of(scratch.data(), in.samples);
        const int length = in.samples / layout.segments;
        for (int s = 0; s < layout.segments; s++) {
            const gr_complex* part = model + s * length;
            out.energy[w * layout.segments + s] = energy_of(part, length);
            out.overlap[w * layout.segments + s] = overlap_of(&scratch[s * length], part, length);
        }
    }

    const window_batch& in;
    const window_layout& layout;
    const window_results& out;
    const int period, half;
    buffer cross, advance, tones, scratch;
    volk::vector<float> power, omega;
    std::vector<int32_t> bits;
};

} // namespace

void window_sums(const window_batch& in, const window_layout& layout, const window_results& out)
{
    bool fits = in.receptions > 0 && in.tones >= std::max(3, layout.segments) && in.tones % 2 &&
                layout.codes > 0 && layout.group > 0 && layout.segments > 0 &&
                in.tones <= in.samples / layout.codes &&
                std::is_sorted(in.window, in.window + in.receptions);
    for (int reception = 0; fits && reception < in.receptions; reception++)
        fits = in.window[reception] >= 0 && in.window[reception] < in.windows &&
               2 * std::abs(in.comb_offset[reception]) <= layout.codes;
    if (!fits)
        throw std::invalid_argument("the receptions do not fit their windows");
    analysis(in, layout, out).run();
}

} // namespace gr::arraycal
