"""The bench's rows for the link, and the fairness of its rivals."""

import numpy as np
import pytest

from grflag._bench import link, ofdm
from grflag._bench.fading import Fading

import fading


def test_the_benchs_channel_has_the_power_doppler_and_noise_that_it_states():
    channel, count = Fading.of(10, 0.002, seed=1), 100_000
    faded = channel.faded(np.full(count, 3j))[:count]
    spectrum = abs(np.fft.fft(faded * np.hanning(count))) ** 2
    assert np.mean(abs(faded) ** 2) == pytest.approx(1, rel=0.25)
    assert abs(np.fft.fftfreq(count)[spectrum > 1e-4 * spectrum.max()]).max() == pytest.approx(0.002, rel=0.03)
    assert np.var(channel.noisy(faded) - faded) == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("carriers", "delivered"), [(32, 5), (256, 0)])
def test_told_ofdm_fails_only_where_the_channel_changes_within_its_symbol(carriers, delivered):
    packets = fading.packets(5)
    assert ofdm.told(link.SET, packets, "16qam", Fading.of(23, 1e-5, 0), carriers) == packets
    assert len(ofdm.told(link.SET, packets, "16qam", Fading.of(23, 2e-3, 0), carriers)) == delivered


def test_the_rows_and_the_picture(monkeypatch, tmp_path):
    monkeypatch.setattr(link, "_PACKETS", 30)
    rows = list(link.quality_rows(0.1))
    assert [row.met for row in rows if row.unit != "bits/sample"] == [True] * 4 + [None, True]

    monkeypatch.setattr(link, "_STREAM_PACKETS", 8)
    monkeypatch.setattr(link, "_PANELS", [link._PANELS[2]._replace(values=(0.01, 12))])
    reach = [row.value for row in link.doppler_rows(tmp_path / "link.png", 0.2)]
    assert reach[:4] == [12, 12, 12, 0.01] and reach[4] != 12
    assert (tmp_path / "link.png").stat().st_size > 10_000
