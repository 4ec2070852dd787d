import pytest

from jaxfill.io import units

MISREAD = [
    sign.encode(encoding).decode("latin-1") + "V"
    for sign, encoding in (("\xb5", "utf-8"), ("\u03bc", "utf-8"), ("\u03bc", "shift_jis"))
]


@pytest.mark.parametrize(
    ("spellings", "volts"),
    [
        (["uV", "\xb5V", "\u03bcV", "microvolt", "Micro Volts", "[uV]", "мкВ", *MISREAD], 1e-6),
        (["mV ", "millivolt", "mVolts"], 1e-3),
        (["nV", "nanovolts"], 1e-9),
        (["V", "Volt"], 1),
        (["", "uV^2", "V/m", "mmHg", "us", "micro"], None),
    ],
)
def test_a_voltage_is_known_in_any_spelling(spellings, volts):
    assert set(map(units.volts_per, spellings)) == {volts}


def test_times_have_the_same_prefixes():
    spellings = ["s", "mSecs", "millis", "\xb5s", "nanoseconds", "min", "time"]
    assert list(map(units.seconds_per, spellings)) == [1, 1e-3, 1e-3, 1e-6, 1e-9, 60, None]
