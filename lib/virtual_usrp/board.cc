// SPDX-License-Identifier: GPL-3.0-or-later
#include "board.h"

#include <uhd/exception.hpp>

#include <random>

namespace arraycal::virtual_usrp {
namespace {

constexpr double two_pi = 2 * M_PI, radians_per_db = 0.02, queue_timeout_s = 10;

//! From 0 to 1, the same for the same keys.
double uniform(std::initializer_list<uint64_t> keys)
{
    std::seed_seq seeds(keys);
    return std::mt19937(seeds)() / 4294967296.0;
}

} // namespace

board::board(std::shared_ptr<rack> shared_rack, size_t device, size_t index)
    : shared(std::move(shared_rack)), d_device(device), d_index(index),
      d_skew(shared->setup.devices[device][index].skew)
{
    const double uptime_s = 10 + 1000 * uniform({shared->setup.seed, device, index});
    d_offset = shared->medium.ticks(uptime_s) - shared->medium.now();
    for (const auto side : {tx, rx}) {
        for (const int antenna : shared->setup.devices[device][index].antennas[side]) {
            frontends[side].emplace_back().antenna = antenna;
            frontends[side].back().rate = shared->setup.rate;
        }
    }
}

tick_t board::offset()
{
    std::lock_guard lock(d_time_mutex);
    if (d_next_offset && shared->medium.now() >= d_next_offset->second) {
        d_offset = d_next_offset->first;
        d_next_offset.reset();
        d_set_at_pps = true;
    }
    return d_offset;
}

tick_t board::to_true(tick_t device_time) { return device_time - offset(); }

tick_t board::to_device(tick_t true_time) { return true_time + offset(); }

tick_t board::second_edge(int ahead) const
{
    const double rate = shared->setup.rate;
    const auto now = uhd::time_spec_t::from_ticks(shared->medium.now() - d_skew, rate);
    return uhd::time_spec_t(now.get_full_secs() + ahead, 0.0).to_ticks(rate) + d_skew;
}

uhd::time_spec_t board::read_time()
{
    std::lock_guard lock(d_queue_mutex);
    if (!d_queue.empty())
        shared->medium.sleep_until(d_queue.back());
    return uhd::time_spec_t::from_ticks(to_device(shared->medium.now()), shared->setup.rate);
}

uhd::time_spec_t board::last_pps()
{
    const tick_t latched = shared->setup.has_pps ? to_device(second_edge(0)) : 0;
    return uhd::time_spec_t::from_ticks(latched, shared->setup.rate);
}

void board::set_time_now(const uhd::time_spec_t& time)
{
    std::lock_guard lock(d_time_mutex);
    d_offset = time.to_ticks(shared->setup.rate) - shared->medium.now();
    d_next_offset.reset();
    d_set_at_pps = false;
}

void board::set_time_next_pps(const uhd::time_spec_t& time)
{
    std::lock_guard lock(d_time_mutex);
    if (const tick_t edge = second_edge(1); shared->setup.has_pps)
        d_next_offset = {time.to_ticks(shared->setup.rate) - edge, edge};
}

void board::set_command_time(const uhd::time_spec_t& time)
{
    std::lock_guard lock(d_queue_mutex);
    d_command_time.reset();
    if (time != uhd::time_spec_t(0.0))
        d_command_time = time.to_ticks(shared->setup.rate);
}

tick_t board::queue_command()
{
    auto& medium = shared->medium;
    std::lock_guard lock(d_queue_mutex);
    while (!d_queue.empty() && d_queue.front() <= medium.now())
        d_queue.pop_front();
    d_most_queued = std::max<size_t>(d_most_queued, d_queue.size() + 1);
    if (d_queue.size() >= shared->setup.queue_depth) {
        const tick_t give_up = medium.now() + medium.ticks(queue_timeout_s);
        medium.sleep_until(std::min(d_queue.front(), give_up));
        if (d_queue.front() > give_up)
            throw uhd::op_timeout("the command queue has been full for 10 s");
        d_queue.pop_front();
    }
    // First in, first out: a late command runs at once, and none overtakes another.
    d_queue.push_back(std::max({d_command_time ? to_true(*d_command_time) : 0, medium.now(),
                                d_queue.empty() ? 0 : d_queue.back()}));
    return d_queue.back();
}

void board::tune(direction side, size_t channel)
{
    const auto& setup = shared->setup;
    const tick_t runs_at = queue_command();
    const bool timed = d_command_time && runs_at == to_true(*d_command_time) && d_set_at_pps;
    const size_t lo = channel / setup.channels_per_lo;
    const double chance = uniform({setup.seed, shared->medium.next_serial()});
    double turns = chance;
    if (setup.external_lo || (setup.keeps_phase && timed)) {
        const int steps = setup.external_lo ? 2 : setup.quarter_turns ? 4 : 1;
        turns =
            uniform({setup.seed, d_device, d_index, lo, side}) + std::floor(chance * steps) / steps;
    }
    for (size_t k = 0; k < frontends[side].size(); k++)
        if (k / setup.channels_per_lo == lo)
            frontends[side][k].lo_phase = two_pi * turns;
}

void board::write_gpio(uint32_t pins)
{
    const tick_t runs_at = queue_command();
    const auto& antennas = shared->setup.antennas;
    for (size_t m = 0; m < antennas.size(); m++) {
        const auto& rf_switch = antennas[m].rf_switch;
        if (!rf_switch || rf_switch->device != d_device || rf_switch->board != d_index)
            continue;
        const auto peer = rf_switch->peers.find(pins & driven_pins & rf_switch->mask);
        shared->medium.move_switch(m, runs_at, peer == rf_switch->peers.end() ? -1 : peer->second);
    }
}

double board::extra_gain_db(direction side, size_t channel) const
{
    const auto& end = frontends[side][channel];
    return end.antenna < 0 ? 0
                           : end.gain_db - shared->setup.antennas[end.antenna].chain[side].gain_db;
}

double board::phase(direction side, size_t channel) const
{
    return frontends[side][channel].lo_phase + radians_per_db * extra_gain_db(side, channel);
}

sample board::response(direction side, size_t channel) const
{
    return sample(
        std::polar(std::pow(10, extra_gain_db(side, channel) / 20), phase(side, channel)));
}

sample to_wire(sample value)
{
    constexpr float steps = 32767;
    const auto part = [](float x) { return int(x * steps + std::copysign(0.5f, x)) / steps; };
    const auto clip = [](float x) { return x < 1 ? (x > -1 ? x : -1.0f) : 1.0f; };
    return {part(clip(value.real())), part(clip(value.imag()))};
}

void rotate(std::vector<sample>& samples, sample factor, double phase, double step)
{
    auto turn = std::complex<double>(factor) * std::polar(1.0, phase);
    const auto advance = std::polar(1.0, step);
    for (auto& value : samples) {
        value *= sample(turn);
        turn *= advance;
    }
}

} // namespace arraycal::virtual_usrp
