// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_VECTOR_SUMS_H
#define INCLUDED_ARRAYCAL_VECTOR_SUMS_H

#include <gnuradio/gr_complex.h>

#include <cstring>
#include <type_traits>

// Compiles a function once more for processors that have AVX2.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WITH_WIDE_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WITH_WIDE_VECTORS
#endif

// Sums over complex arrays. They are inlined: many are so short that a call to VOLK costs more.

namespace gr::arraycal {

//! The sum of real parts and of imaginary parts of `term` over `count` samples, four at a time.
template <typename F>
[[gnu::always_inline]] inline gr_complex sum_by_lanes(const gr_complex* a, const gr_complex* b,
                                                      int count, F term)
{
    using lanes = float __attribute__((vector_size(32)));
    lanes x, y, total = {};
    int k = 0;
    for (; k + 4 <= count; k += 4) {
        std::memcpy(&x, a + k, sizeof x);
        std::memcpy(&y, b + k, sizeof y);
        term(total, x, y);
    }
    gr_complex sum{total[0] + total[2] + total[4] + total[6],
                   total[1] + total[3] + total[5] + total[7]};
    for (; k < count; k++) {
        x = lanes{a[k].real(), a[k].imag()}, y = lanes{b[k].real(), b[k].imag()}, total = lanes{};
        term(total, x, y);
        sum += gr_complex(total[0], total[1]);
    }
    return sum;
}

[[gnu::always_inline]] inline gr_complex sum_of(const gr_complex* a, int count)
{
    return sum_by_lanes(a, a, count, [](auto& total, auto& x, auto&) { total += x; });
}

[[gnu::always_inline]] inline double energy_of(const gr_complex* a, int count)
{
    const auto parts =
        sum_by_lanes(a, a, count, [](auto& total, auto& x, auto&) { total += x * x; });
    return parts.real() + parts.imag();
}

//! The sum of a times the conjugate of b.
[[gnu::always_inline]] inline gr_complex overlap_of(const gr_complex* a, const gr_complex* b,
                                                    int count)
{
    const auto straight =
        sum_by_lanes(a, b, count, [](auto& total, auto& x, auto& y) { total += x * y; });
    const auto crossed = sum_by_lanes(a, b, count, [](auto& total, auto& x, auto& y) {
        total += x * std::decay_t<decltype(y)>{y[1], y[0], y[3], y[2], y[5], y[4], y[7], y[6]};
    });
    return {straight.real() + straight.imag(), crossed.imag() - crossed.real()};
}

} // namespace gr::arraycal

#endif
