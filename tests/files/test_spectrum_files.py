"""Spectra in the spellings of instruments and colleagues give one ratio, or name an option."""

import pickle
import re
import sys

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from thzstack.files.phase_sign import sign_clues

THZ = np.linspace(0.2, 1.0, 401)
GHZ = 1e3 * THZ


def plate(frequency, index=2 + 0.005j, thickness=1500):
    """Airy's formula, for exp(-iwt)."""
    phase = 2 * np.pi * frequency * thickness / 299.792458
    echo = ((index - 1) / (index + 1)) ** 2 * np.exp(2j * index * phase)
    return 4 * index / (index + 1) ** 2 * np.exp(1j * (index - 1) * phase) / (1 - echo)


def beam(frequency):
    """A long path with a standing wave."""
    turn = 2j * np.pi * frequency
    return 50 * np.exp(-frequency + 80 * turn) * (1 + 0.2 * np.exp(30 * turn))


RATIO = plate(THZ)
SIZE, ANGLE = np.abs(RATIO), np.angle(RATIO)
DEGREES, DB, POWER = np.degrees(ANGLE), 20 * np.log10(SIZE), SIZE**2


@pytest.fixture
def save(tmp_path):
    def save(header, *columns, name="ratio.csv", delimiter=","):
        table = np.column_stack(columns)
        np.savetxt(tmp_path / name, table, header=header, delimiter=delimiter, encoding="utf-8")
        return tmp_path / name

    return save


def assert_is_the_plate(spectrum, tolerance=1e-9):
    assert spectrum.frequency.size > 150
    assert spectrum.transfer == pytest.approx(plate(spectrum.frequency), abs=tolerance)


SPELLINGS = {
    "frequency_thz,real,imag": (THZ, RATIO.real, RATIO.imag),
    "f (Hz),Re(T),Im(T)": (THZ * 1e12, RATIO.real, -RATIO.imag),
    "f [kHz],Im t(f),Re t(f)": (THZ * 1e9, RATIO.imag, RATIO.real),
    "Frequency/MHz,Amplitude,Phase (rad)": (THZ * 1e6, SIZE, np.unwrap(ANGLE)),
    "Wavenumber (cm-1),Transmittance,Phase [°]": (THZ / 0.0299792458, POWER, DEGREES),
    "ν (cm⁻¹),Power (%),φ (degrees)": (THZ / 0.0299792458, 100 * POWER, -DEGREES),
    "Freq(Hz),S21(DB),S21(DEG)": (THZ * 1e12, DB, -DEGREES),
    "freq[Hz],re:Trc1_S11,im:Trc1_S11,re:Trc2_S21,im:Trc2_S21": (
        *(THZ * 1e12, THZ, -THZ, RATIO.real, -RATIO.imag),
    ),
    "f (THz),Angle (deg),Temp (°C),Amplitude,Phase (deg)": (THZ, 0 * THZ, THZ, SIZE, DEGREES),
    "GHz,dB,deg": (GHZ, DB, DEGREES),
    "f,|t|,arg(t)": (THZ, SIZE, ANGLE),
    "f_GHz,|t|^2,phase_deg": (GHZ[::-1], POWER[::-1], DEGREES[::-1]),
    "freq,mag,phase": (THZ * 1e12, SIZE, DEGREES % 360),
    "f (THz),Transmission amplitude,Phase shift (rad),n,k": (THZ, SIZE, ANGLE, THZ, THZ),
    ",Frequency (GHz),Transmission (dB),Phase (rad)": (np.arange(401), GHZ, DB, ANGLE),
    "Frequency,Amplitude,Phase\nGHz,a.u.,deg": (GHZ, SIZE, np.degrees(np.unwrap(ANGLE))),
    "f (THz),Ref amplitude (V),Ref phase (rad),Sample amplitude (V),Sample phase (rad)": (
        *(THZ, abs(beam(THZ)), np.angle(beam(THZ))),
        *(abs(beam(THZ)) * SIZE, np.angle(beam(THZ)) + ANGLE),
    ),
}


@pytest.mark.parametrize("header", SPELLINGS)
def test_every_spelling_gives_the_same_ratio(save, header):
    spectrum = ts.read_spectrum(save(header, *SPELLINGS[header]))
    assert_is_the_plate(spectrum)
    assert spectrum.frequency == pytest.approx(THZ)
    assert "phase_sign = " in spectrum.notes[-1]


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Transmittance", POWER),
        ("T (%)", 100 * POWER),
        ("%T", 100 * POWER),
        ("Transmission (dB)", DB),
        ("Amplitude ratio", SIZE),
        ("Transmittance\n-,%", 100 * POWER),
    ],
)
def test_power_alone(save, heading, values):
    spectrum = ts.read_spectrum(save(f"f (THz),{heading}", THZ, values))
    assert spectrum.transfer is None
    assert spectrum.power == pytest.approx(POWER)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", (THZ, SIZE, ANGLE), "Set headings"),
        ("f (THz),n,k", (THZ, SIZE, SIZE), "Set headings"),
        ("f (THz),eps real,eps imag", (THZ, SIZE, SIZE), "Set headings"),
        ("f (THz),amplitude,phase", (THZ, SIZE, np.nan * THZ), "no usable number in column 3"),
        ("f (Hz),power", (THZ, POWER), "Set frequency_unit"),
        ("f (THz),amplitude,phase (π rad)", (THZ, SIZE, ANGLE / np.pi), "radians or degrees"),
        ("f (THz),real", (THZ, SIZE), "not the rest of it"),
        ("f,real,imag", (GHZ, RATIO.real, RATIO.imag), "Set frequency_unit"),
        ("f,real,imag", (THZ * 30, RATIO.real, RATIO.imag), "Set frequency_unit"),
        ("Angular frequency (THz),power", (THZ, POWER), "Convert an angular frequency"),
        ("omega (rad/ps),real,imag", (THZ, RATIO.real, RATIO.imag), "Set headings"),
        ("f (THz),Transmission,phase (rad)", (THZ, SIZE, ANGLE), "an amplitude or a power"),
        ("f (THz),power", (THZ, 100 * POWER), r"power \(%\)"),
        ("f (THz),amplitude (nA)", (THZ, SIZE), "Give the reference's file"),
        ("f (THz),amplitude,phase (rad)", (THZ, SIZE, 0.1 * THZ), "Set phase_sign"),
        ("f (THz),S21 real,S21 imag", (THZ, RATIO.real, RATIO.imag), "Set phase_sign"),
        ("f (THz),power A,power B", (THZ, POWER, SIZE), "Choose one with column"),
        ("f (THz),power", (THZ, np.where(THZ[9] == THZ, np.nan, POWER)), "line 11"),
        ("Time (ps),Amplitude", (THZ, SIZE), "is a trace.*read_measurement"),
    ],
)
def test_what_is_ambiguous_names_the_option(save, header, columns, message):
    with pytest.raises(ts.InputError, match=message):
        ts.read_spectrum(save(header, *columns))


@pytest.mark.parametrize("columns", [(SIZE, np.unwrap(ANGLE)), (DB, ANGLE)])
def test_the_headings_that_an_error_offers_work(save, columns):
    path = save("f (THz),x,amplitude,phase", THZ, THZ**2, *columns)
    with pytest.raises(ts.InputError, match="Set headings") as raised:
        ts.read_spectrum(path)
    offered = re.search('headings = "(.*?)"', str(raised.value))[1]
    assert_is_the_plate(ts.read_spectrum(path, headings=offered))


def test_the_options_settle_it(save):
    path = save("", GHZ, DB, GHZ, DEGREES)
    headings = ["frequency", "dB", "-", "phase (deg)"]
    options = {"headings": headings, "frequency_unit": "GHz"}
    assert_is_the_plate(ts.read_spectrum(path, **options))
    assert ts.read_spectrum(path, **options, phase_sign=-1).transfer == pytest.approx(RATIO.conj())
    for wrong in ({"phase_sign": "-"}, {"headings": "f, ampiltude"}, {"frequency_unit": "ps"}):
        with pytest.raises(ts.InputError, match=next(iter(wrong))):
            ts.read_spectrum(path, **options | wrong)
    path = save("f (THz),power A,power B", THZ, POWER, SIZE)
    assert ts.read_spectrum(path, column="power B").power == pytest.approx(SIZE)
    assert ts.read_spectrum({"file": path, "column": 2}).power == pytest.approx(POWER)


def test_errors_become_those_of_the_complex_ratio(save):
    one = np.ones(THZ.size)
    header = "f (THz),amplitude (dB),std,phase (deg),phase error"
    path = save(header, THZ, DB, 0.08686 * one, DEGREES, 0.573 * one)
    assert ts.read_spectrum(path).std == pytest.approx(0.01 * SIZE, rel=1e-3)
    path = save("f (THz),power (%),error", THZ, 100 * POWER, 2 * one)
    assert ts.read_spectrum(path).std == pytest.approx(0.02)
    paths = [
        save("f (THz),re,im,std", THZ, field.real, field.imag, 0.1 * one, name=name)
        for name, field in (("a.csv", beam(THZ)), ("b.csv", beam(THZ) * RATIO))
    ]
    assert ts.read_spectrum(*paths).std == pytest.approx(0.1 * np.hypot(1, SIZE) / abs(beam(THZ)))


def test_arrays_workbooks_and_complex_cells(tmp_path):
    arrays = {"freq_GHz": GHZ, "transfer": RATIO.conj()}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    book = openpyxl.Workbook()
    for row in [("f (GHz)", "Amplitude", "Phase (deg)"), *zip(GHZ, SIZE, DEGREES, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.savetxt(tmp_path / "a.txt", np.c_[THZ, RATIO], header="f (THz)\tT")
    rows = [f"{f},{z.real}{z.imag:+}i" for f, z in zip(THZ, RATIO, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["frequency,H", *rows]))
    for path in tmp_path.iterdir():
        assert_is_the_plate(ts.read_spectrum(path))
        with pytest.raises(ts.InputError, match=r"is a spectrum, not a trace.*read_spectrum"):
            ts.read_trace(path)
    np.save(tmp_path / "a.npy", np.c_[THZ, RATIO])
    assert_is_the_plate(ts.read_spectrum(tmp_path / "a.npy", headings="f (THz), ratio"))


@pytest.mark.parametrize(
    ("of_reference", "of_sample"),
    [
        (THZ + 0.0009, THZ),
        (THZ[::-1], THZ[30:300]),
        (THZ[::2] + 0.001, THZ),
        (np.r_[THZ[:100], THZ[200:]] + 0.001, THZ),
    ],
)
def test_sweeps_at_different_frequencies(save, of_reference, of_sample):
    fields = beam(of_reference), beam(of_sample) * plate(of_sample)
    paths = [
        save("f (THz),amplitude (nA),phase", frequency, abs(field), -np.angle(field), name=name)
        for frequency, field, name in zip((of_reference, of_sample), fields, "ab", strict=True)
    ]
    assert_is_the_plate(ts.read_spectrum(*paths), 3e-3)


def test_sweeps_that_do_not_belong_together(save):
    first = save("f (THz),power (mW)", THZ, POWER, name="a")
    for message, other in {
        "share under": save("f (THz),power (mW)", THZ + 1, SIZE, name="b"),
        "in one unit": save("f (THz),power (W)", THZ, SIZE, name="c"),
        "the same sweep": first,
    }.items():
        with pytest.raises(ts.InputError, match=message):
            ts.read_spectrum(first, other)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    index=st.floats(1.4, 3.5),
    thickness=st.floats(100, 4000),
    band=st.sampled_from([(0.075, 0.11), (0.22, 0.33), (0.1, 1.2), (0.1, 3)]),
    noisy_part=st.floats(0, 0.6),
)
def test_no_clue_to_the_sign_is_wrong(index, thickness, band, noisy_part):
    frequency = np.linspace(*band, 1500)
    noise = np.random.default_rng(0).standard_normal((2, frequency.size)).T @ [1, 1j]
    is_noise = np.arange(frequency.size) >= (1 - noisy_part) * frequency.size
    ratio = np.where(is_noise, noise, plate(frequency, index + 0.002j, thickness) + 0.003 * noise)
    assert -1 not in sign_clues(frequency, ratio)[:2]
    assert 1 not in sign_clues(frequency, ratio.conj())[:2]
    assert sign_clues(frequency, noise)[:2] == (0, 0)


@pytest.mark.parametrize(
    ("thickness", "line", "noisy_part"),
    [(1600, (0.28, 0.02, 0.08), 0), (900, (0.26, 0.02, 0.08), 0.45), (60, (1, 0.1, 0), 0.55)],
)
def test_neither_a_line_nor_noise_gives_the_wrong_sign(thickness, line, noisy_part):
    frequency = np.linspace(0.22, 0.33, 200)
    is_noise = np.arange(frequency.size) >= (1 - noisy_part) * frequency.size
    for seed, shift in enumerate(np.linspace(-0.03, 0.03, 150)):
        index = oracle.lorentz(2.7, [(line[0] + shift, *line[1:])])(frequency)
        noise = np.random.default_rng(seed).standard_normal((frequency.size, 2)) @ [1, 1j]
        ratio = np.where(is_noise, noise, plate(frequency, index, thickness) + 0.003 * noise)
        assert set(sign_clues(frequency, ratio)[:2]) - {0} != {-1}


def test_a_wave_that_comes_early_is_not_taken_for_a_delay(save):
    film = 1 / (1 + 20 / (1 - 2j * np.pi * THZ * 2))
    nearer_plate = (1 - plate(THZ) * np.exp(2j * np.pi * THZ * 15) / 4) * np.exp(-4j * np.pi * THZ)
    for ratio in film, nearer_plate:
        path = save("f (THz),re,im", THZ, ratio.real, ratio.imag)
        with pytest.raises(ts.InputError, match="Set phase_sign"):
            ts.read_spectrum(path)


@pytest.mark.parametrize("name", ["plate.s2p", "renamed.txt"])
def test_touchstone(save, name):
    reflected = (np.full(THZ.size, -20), -THZ)
    columns = (GHZ, *reflected, DB, -DEGREES, DB - 6, -DEGREES, *reflected)
    path = save("GHz S DB R 50", *columns, name=name, delimiter=" ")
    assert_is_the_plate(ts.read_spectrum(path))
    s11 = ts.read_spectrum(path, column="s11").transfer
    assert s11 == pytest.approx(0.1 * np.exp(1j * np.radians(THZ)))
    with pytest.raises(ts.InputError, match=r"no spectrum 'S31'.*\(S22\)"):
        ts.read_spectrum(path, column="S31")
    with pytest.raises(ts.InputError, match="is a spectrum, not a trace"):
        ts.read_trace(path)
    path.write_text(path.read_text()[:-60])
    with pytest.raises(ts.InputError, match="damaged or truncated Touchstone"):
        ts.read_spectrum(path)


class MakesAFolder:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return self.folder.mkdir, ()


@pytest.mark.parametrize("protocol", [0, 4])
def test_a_pickle_is_never_loaded(tmp_path, protocol):
    (tmp_path / "a.s2p").write_bytes(pickle.dumps(MakesAFolder(tmp_path / "ran"), protocol))
    with pytest.raises(ts.InputError):
        ts.read_spectrum(tmp_path / "a.s2p")
    assert not (tmp_path / "ran").exists()


def test_touchstone_without_its_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    path = save("GHz S RI R 50", GHZ, SIZE, SIZE, name="a.s1p", delimiter=" ")
    with pytest.raises(ts.InputError, match=r'pip install "\.\[touchstone\]"'):
        ts.read_spectrum(path)


def test_a_spectrum_that_was_read_is_not_overwritten(save):
    path = save("f (THz),power", THZ, POWER)
    ts.read_spectrum(path)
    with pytest.raises(ts.InputError, match="one of the inputs"):
        ts.write_dotthz(path, ts.simulate(ts.Stack([ts.Layer("slab", 100, 2)])))


def test_measured_sweeps(shared):
    folder = shared / "files/spectra"
    low_pass = ts.read_spectrum(folder / "terascan-open.txt", folder / "terascan-filter.txt")
    assert np.median(low_pass.power[low_pass.frequency < 0.15]) == pytest.approx(0.92, abs=0.05)
    assert low_pass.power[-20:].mean() < 0.05
    assert np.unwrap(np.angle(low_pass.transfer))[-1] == pytest.approx(9.5, abs=0.5)
    assert "Frequency Act" in low_pass.notes[0]
    paint = ts.read_spectrum(folder / "t-sweeper-reference.csv", folder / "t-sweeper-sample.csv")
    assert paint.frequency[[0, -1]] == pytest.approx([0.001, 1.5])
    assert ts.read_spectrum(folder / "vna.s2p").transfer[0] == pytest.approx(0.989192 + 0.170931j)
    for path in folder.iterdir():
        with pytest.raises(ts.InputError, match=r"is a spectrum, not a trace.*read_spectrum"):
            ts.read_trace(path)
    with pytest.raises(ts.InputError, match="give the other"):
        ts.read_spectrum(folder / "terascan-open.txt")
    for name in ("toptica-three-columns.csv", "lactose-three-traces.thz", "menlo-older-header.dat"):
        with pytest.raises(ts.InputError, match="is a trace"):
            ts.read_spectrum(shared / "files" / name)


@pytest.mark.parametrize(("name", "reference"), [("S21", "empty holder"), ("S11", "mirror")])
def test_a_lone_s_parameter_says_what_it_is_taken_against(tmp_path, name, reference):
    path, heading = tmp_path / "sweep.csv", f"f (THz),{name} real,{name} imag"
    np.savetxt(path, np.c_[THZ, RATIO.real, -RATIO.imag], delimiter=",", header=heading)
    assert any(reference in note for note in ts.read_spectrum(path).notes)
