import pytest

import thzstack as ts
from tests.helpers import SLAB, write_scan


@pytest.fixture
def write_job(tmp_path):
    write_scan(tmp_path, ts.simulate(SLAB, 2))

    def write(text):
        path = tmp_path / "job.toml"
        path.write_text(
            '[measurement]\nreference = "reference.txt"\nsample = "sample.txt"\n'
            "[fit]\nband = [0.2, 2.0]\n"
            f'[[layer]]\nname = "wafer"\nthickness = 300\nindex = "unknown"\n{text}'
        )
        return path

    return write


def test_models_as_known_layers_of_a_job(write_job, tmp_path):
    (tmp_path / "host.txt").write_text("0.1 1.5 0\n3.0 1.6 0\n")
    job = ts.Job.load(
        write_job("""
        replaces = [
            { model = "debye", strength = 70, relaxation_time = 8, background = 3.5 },
            { model = "Cole-Cole", strength = 1, relaxation_time = 0.2, broadening = 0.1 },
        ]
        [[layer]]
        thickness = 5
        [layer.index]
        model = "maxwell_garnett"
        host = "host.txt"
        fraction = 0.1
        inclusion = { model = "drude", conductivity = 9, scattering_time = 1, background = 4 }
        """)
    )
    water = ts.Debye(70, 8, background=3.5) + ts.ColeCole(1, 0.2, 0.1)
    assert job.stack[0].index == ts.Unknown(water)
    host = ts.Tabulated([0.1, 3], [1.5, 1.6])
    assert job.stack[1].index == ts.MaxwellGarnett(host, ts.Drude(9, 1, background=4), 0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('replaces = { model = "drude", conductivity = 1 }', r"job.toml: Drude.*leaves out"),
        ('replaces = { model = "lorenz" }', "Did you mean 'lorentz'"),
        ('replaces = { model = "lorentz", center = 1 }', "Did you mean 'centre'"),
        ('replaces = { model = "debye", background = "2" }', "without quotes"),
        ('replaces = { model = "bruggeman", host = 1 }', "'inclusion' is missing"),
        ("replaces = [1.5, 0.1]", "expected a model"),
        ("replaces = []", "one or more"),
        ('[dispersion]\nmodle = "drude"', r"\[dispersion\].*Did you mean 'model'"),
        ("[thickness]\nrange = [1, 2]", r"\[thickness\].*unknown key"),
    ],
)
def test_mistakes_in_a_job_are_named(write_job, text, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Job.load(write_job(text))
