# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.arraycal import _native
from hypothesis import given, settings
from hypothesis import strategies as st

import arraycal as ac
from arraycal.capture import events
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import Dropped, Mark, Sounding
from arraycal.capture.sums import window_sums
from synthetic import Truth, gaussian, matrix, random_gains

M = 5


class Bench:
    """A channel of a matrix, delays made by FFT, and noise. None of it is the simulator."""

    def __init__(self, wiring="chain", frames=3, delay=37.0, snr_db=30, skew=0.0, **sounding):
        self.array = ac.load_array(
            {"antennas": M, "reference": 2, "wiring": wiring, "sounding": sounding}
        )
        self.schedule, self.rng = self.array.schedule, np.random.default_rng(40)
        self.truth, links = Truth.draw(self.rng, M, 1), self.array.wiring.links
        self.Y = np.nan_to_num(
            matrix(links, self.truth.alpha, self.truth.beta, random_gains(self.rng, len(links)))
        )
        self.sent, self.delay = (
            np.tile(self.schedule.samples(), frames),
            delay + skew * np.arange(M)[:, None],
        )
        self.noise = 0.4 * 10 ** (-snr_db / 20)

    def heard(self):
        turn = np.exp(-2j * np.pi * np.fft.fftfreq(self.sent.shape[1]) * self.delay)
        clean = np.fft.ifft(np.fft.fft(self.Y @ self.sent) * turn)
        return (clean + self.noise * gaussian(self.rng, *clean.shape)).astype(np.complex64)

    def find(self, x=None, marks=(), cuts=(), kernel=_native.window_sums):
        x, demultiplexer, done, found = (
            self.heard() if x is None else x,
            Demultiplexer(self.array, "", kernel),
            0,
            [],
        )
        for chunk in np.split(x, cuts, axis=1):
            own = [mark for mark in marks if done <= mark.offset < done + chunk.shape[1]]
            scratch = chunk.copy()
            found += demultiplexer.feed(scratch, own)
            scratch[:] = np.nan  # as GNU Radio reuses its buffers
            done += chunk.shape[1]
        return found + demultiplexer.finish()

    def errors(self, sounding):
        """In units of the stated noise."""
        rows = sounding.measurement
        return abs(rows.y - self.Y[rows.rx, rows.tx]) ** 2 / rows.noise_var

    def slot(self, frame, slot):
        start = (
            frame * self.schedule.period + self.schedule.window_start(slot) + int(self.delay[0, 0])
        )
        return start, start + self.schedule.window


def outcomes(found):
    return ["ok" if isinstance(e, Sounding) else getattr(e, "finding", e).kind for e in found]


@pytest.mark.parametrize("access", ["sequential", "parallel", "coded"])
@pytest.mark.parametrize("delay", [0, 0.5, 1, 99.3, 511.75, 512])
def test_y_and_the_delay_are_found(access, delay):
    bench = Bench(delay=delay, access=access)
    found = bench.find()
    assert outcomes(found) == ["ok"] * 3
    for k, sounding in enumerate(found):
        assert sounding.start + sounding.delay == pytest.approx(
            k * bench.schedule.period + delay, abs=0.01
        )
        assert bench.errors(sounding).max() < 12


@pytest.mark.parametrize("snr_db", [-12, 0, 30, 50])
def test_the_measured_noise_variance_is_that_of_y(snr_db):
    bench = Bench("all_pairs", frames=40, delay=20.4, snr_db=snr_db)
    found = bench.find()
    assert outcomes(found) == ["ok"] * 40
    assert np.mean([s.measurement.noise_var for s in found]) == pytest.approx(
        10 ** (-snr_db / 10) / 1024, rel=0.03
    )
    assert np.mean([bench.errors(s) for s in found]) == pytest.approx(1, abs=0.15)


@settings(max_examples=30)
@given(
    st.lists(st.integers(1, 40_000), max_size=30),
    st.integers(0, 9000),
    st.sampled_from(["parallel", "coded"]),
)
def test_neither_the_cuts_nor_the_start_of_the_stream_matter(cuts, skipped, access):
    bench = Bench(frames=6, access=access)
    x = bench.heard()
    whole = [s for s in bench.find(x) if s.start + bench.schedule.window_start(0) >= skipped]
    cut = bench.find(x[:, skipped:], cuts=sorted(cuts))
    assert [s.start + skipped for s in cut] == [s.start for s in whole]
    for a, b in zip(cut, whole, strict=True):
        np.testing.assert_array_equal(a.measurement.y, b.measurement.y)


def test_it_can_be_fed_a_few_samples_at_a_time():
    bench = Bench(frames=2, access="parallel")
    assert outcomes(bench.find(cuts=np.arange(3, 2 * bench.schedule.period, 3))) == ["ok"] * 2


def test_soundings_at_irregular_times_are_all_found():
    bench = Bench(frames=1)
    pieces = [
        part
        for gap in (777, 0, 5000, 3, 20_000)
        for part in (bench.heard(), 0.01 * gaussian(bench.rng, M, gap))
    ]
    assert (
        outcomes(bench.find(np.hstack(pieces).astype(np.complex64), cuts=range(4096, 99_999, 4096)))
        == ["ok"] * 5
    )


@pytest.mark.parametrize(
    ("make", "kind", "cause"),
    [
        (lambda rng, n: gaussian(rng, M, n), "no_signal", "only noise"),
        (
            lambda rng, n: 5 + np.exp(0.3j * np.arange(n)) + 0.01 * gaussian(rng, M, n),
            "no_signal",
            "only noise",
        ),
        (
            lambda rng, n: gaussian(rng, M, n) * (np.arange(n) % 5000 < 50),
            "no_signal",
            "only noise",
        ),
        (lambda rng, n: np.zeros((M, n)), "no_signal", "all zero"),
        (lambda rng, n: np.full((M, n), np.nan), "not_finite", "NaN"),
        (lambda rng, n: np.full((M, n), 3e38), "not_finite", "infinite"),
    ],
)
def test_what_is_no_sounding_gives_no_measurement_and_a_reason(make, kind, cause):
    bench = Bench()
    found = bench.find(make(bench.rng, 400_000).astype(np.complex64))
    assert set(outcomes(found)) == {kind}
    assert cause in found[0].message


def test_a_dead_first_transmitter_and_a_dc_offset_do_not_hide_the_sounding():
    bench = Bench("all_pairs")
    bench.sent[0] = bench.Y[:, 0] = 0
    found = bench.find(bench.heard() + np.complex64(20 - 5j))
    assert outcomes(found) == ["ok"] * 3
    assert bench.errors(found[0]).max() < 12


@pytest.mark.parametrize("kernel", [window_sums, _native.window_sums], ids=["numpy", "c++"])
@pytest.mark.parametrize("kind", ["not_finite", "clipping", "disturbed", "missing_sounding"])
def test_a_spoiled_sounding_is_dropped_by_cause_and_the_next_works(kind, kernel):
    bench = Bench(frames=6)
    x, (start, end) = bench.heard(), bench.slot(4, 2)
    if kind == "not_finite":
        x[1, start + 5] = np.nan
    elif kind == "clipping":
        x[1, start:end] = x[1, start:end].view(np.float32).clip(-0.3, 0.3).view(np.complex64)
    elif kind == "disturbed":
        x[1, end - 40 : end] = 0
    else:
        x[:, 4 * bench.schedule.period : 5 * bench.schedule.period] = 0.01 * gaussian(
            bench.rng, M, bench.schedule.period
        )
    assert outcomes(bench.find(x, kernel=kernel)) == ["ok"] * 4 + [kind, "ok"]


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize("lost", [100, 1152, 9000])
def test_lost_samples_never_give_a_wrong_measurement(lost, tagged):
    bench, epoch = Bench(frames=9), 1_790_000_000 * 10**6
    at = bench.slot(4, 2)[0] + 500
    marks = [Mark(0, events.TIME, epoch), Mark(at, events.TIME, epoch + at + lost)] * tagged
    found = bench.find(np.delete(bench.heard(), np.s_[at : at + lost], axis=1), marks)
    assert outcomes(found)[:5] == ["ok"] * 4 + ["overflow" if tagged else outcomes(found)[4]]
    assert isinstance(found[4], Dropped)
    assert outcomes(found)[-2:] == ["ok"] * 2
    assert all(bench.errors(s).max() < 12 for s in found if isinstance(s, Sounding))


def test_a_notice_that_comes_late_still_drops_its_sounding():
    bench = Bench(frames=5)
    period = bench.schedule.period
    marks = [
        Mark(0, events.TIME, 0),
        Mark(0, events.TIMED),
        Mark(4 * period, "underflow", period + 3000),
    ]
    assert bench.find(marks=marks) == []
    found = bench.find(marks=[*marks, Mark(5 * period - 1, events.CLEAR, 5 * period)])
    assert outcomes(found) == ["ok", "underflow", "ok", "ok", "ok"]


@pytest.mark.parametrize(
    ("mirrored", "own_offsets", "most_deg"), [(False, 0, 0.6), (True, 0, 0.2), (True, 3, 0.2)]
)
def test_a_frequency_offset_does_not_become_a_gain_error(mirrored, own_offsets, most_deg):
    """Taken as it comes, 5 Hz would put 8 degrees between the first slot and the last."""
    bench = Bench(frames=1, mirrored=mirrored)
    time_s = (np.arange(bench.sent.shape[1]) - bench.schedule.middle) / 1e6
    bench.sent = bench.sent * np.exp(
        2j * np.pi * (5 + own_offsets * np.arange(M)[:, None]) * time_s
    )
    found, c = (
        ac.estimate(bench.array.wiring, bench.find()[0].measurement),
        bench.truth.c / bench.truth.c[2],
    )
    assert abs(np.angle(found.c / c, deg=True)).max() < most_deg
    assert found.gains["c"].distance(c[:, None]).max() < 12


def test_skew_is_measured_against_one_timing_and_reported():
    bench = Bench(skew=2.5)
    rows = bench.find()[0].measurement
    np.testing.assert_allclose(rows.delay_s * 1e6, 2.5 * (rows.rx - 2), atol=0.01)
    calibrator = ac.Calibrator(bench.array)
    np.testing.assert_allclose(
        calibrator.update(rows).c, bench.truth.c / bench.truth.c[2], rtol=0.01
    )
    assert (calibrator.status.state, calibrator.status.findings[0].kind) == ("degraded", "skew")
    assert set(outcomes(Bench(skew=30).find())) == {"misaligned"}


def test_an_echo_as_strong_as_the_direct_path_is_not_taken_for_a_precise_gain():
    bench = Bench(frames=1)
    x = bench.heard()
    x[0] += np.roll(x[0], 6)
    rows = bench.find(x)[0].measurement
    assert (rows.noise_var > 0.5).tolist() == (rows.rx == 0).tolist()


@pytest.mark.parametrize("snr_db", [-12, 5, 40])
@pytest.mark.parametrize(
    "sounding",
    [
        {},
        {"access": "coded", "survey": True},
        {"bins": 32, "length": 400},
        {"access": "coded", "bins": 16},
    ],
)
def test_the_c_plus_plus_kernel_equals_the_numpy_one(sounding, snr_db):
    bench, calls = Bench(frames=1, snr_db=snr_db, skew=1.3, **sounding), []

    def both(*arguments):
        calls.append((window_sums(*arguments), _native.window_sums(*arguments)))
        return calls[-1][1]

    bench.find(kernel=both)
    reference, port = calls[-1]
    assert reference.y.any()
    for name, ours, theirs in zip(reference._fields, reference, port, strict=True):
        scale = reference.energy.max() if name == "overlap" else abs(ours * 1.0).max(initial=0)
        np.testing.assert_allclose(theirs * 1.0, ours * 1.0, atol=2e-4 * scale, err_msg=name)


@pytest.mark.parametrize("sounding", [{}, {"bins": 256}, {"access": "coded", "bins": 448}])
def test_noise_where_a_sounding_is_due_yields_no_measurement(sounding):
    bench = Bench("star", frames=6, mirrored=True, **sounding)
    bench.sent[:, 4 * bench.schedule.period :] = 0
    assert sum(isinstance(event, Sounding) for event in bench.find()) == 4
